#pragma once

#include <cstddef>
#include <string>
#include <string_view>
#include <vector>

#include <sys/types.h>

#include "common/file_descriptor.hpp"

namespace mcrelay::bench {

// Returns the result of a system call, or throws if it failed.
int checked(int result, const char* what);

// Each takes the IPv4 address and port of the first URI in an MSRP path.
file_descriptor connect_to(std::string_view path);
file_descriptor listen_at(std::string_view path);

// A connection that never blocks, with a buffer each way.
class tcp_stream {
public:
    tcp_stream(file_descriptor socket, std::size_t read_size);

    [[nodiscard]] int descriptor() const { return socket_.get(); }

    // Reads once. Throws if the peer has closed the connection.
    void fill();
    [[nodiscard]] std::string_view unread() const { return {input_.data() + begin_, end_ - begin_}; }
    void consume(std::size_t size) { begin_ += size; }

    template <typename... Texts>
    void queue(const Texts&... texts) {
        (output_.append(texts), ...);
    }
    // Sent after the queued text, without a copy. Nothing more may be queued until it is flushed.
    void queue_file(int file, std::size_t offset, std::size_t size);
    // Returns whether everything has been written.
    bool flush();
    [[nodiscard]] bool is_flushed() const { return output_.empty() && file_left_ == 0; }

private:
    file_descriptor socket_;
    std::vector<char> input_;
    std::size_t begin_ = 0;
    std::size_t end_ = 0;
    std::string output_;
    int file_ = -1;
    off_t file_offset_ = 0;
    std::size_t file_left_ = 0;
};

}  // namespace mcrelay::bench
