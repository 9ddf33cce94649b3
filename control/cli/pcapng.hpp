#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "control/api/relay.pb.h"

namespace mcrelay::cli {

// Makes the blocks of a pcapng file. libpcap cannot write the format, and rte_pcapng needs DPDK's runtime.
class pcapng_writer {
public:
    // The start of the file. Wireshark wants the interfaces before it shows a pipe.
    std::string begin(const v1::Status& status);
    // Whole blocks, so a file that ends after any batch is valid.
    std::string add(const v1::CaptureBatch& batch);

private:
    // Describes it first if it is new.
    std::uint32_t number_of(const std::string& device, std::string& output);

    std::vector<std::string> devices_;
};

}  // namespace mcrelay::cli
