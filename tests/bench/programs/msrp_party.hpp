// The two ends of a session under load. Either throws at the first frame that is not what it should be.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "tests/bench/programs/tcp_stream.hpp"

namespace mcrelay::bench {

// What the bodies of a session hold, end to end: random bytes that repeat with a prime period.
class content {
public:
    static constexpr std::size_t period = 131'071;
    static constexpr std::size_t longest_piece = 1U << 20U;

    content();

    [[nodiscard]] std::string_view at(std::uint64_t position, std::size_t size) const {
        return std::string_view(bytes_).substr(position % period, size);
    }
    // Holds the same bytes.
    [[nodiscard]] int file() const { return file_.get(); }

private:
    std::string bytes_;
    file_descriptor file_;
};

struct party_paths {
    std::string own;
    // The a=path that this party was given.
    std::string given;
};

// Either short messages of one size without end, or one file that lasts until `finish`.
class msrp_sender {
public:
    // A `message_size` of 0 means the file. `window` bounds the SENDs that lack their 200 or their delivery.
    msrp_sender(file_descriptor socket, const party_paths& paths, const content& bodies,
                std::size_t message_size, std::size_t window);

    void read();
    // Sends what the window has room for, but no more than `most` SENDs since the start.
    void write(std::uint64_t delivered_bytes, std::uint64_t most);
    void finish() { finishing_ = true; }

    [[nodiscard]] bool is_done() const {
        return (sends_file_ ? file_ends_ : finishing_) && answered_ > sent_;
    }
    [[nodiscard]] bool wants_to_write() const { return in_chunk_ || !stream_.is_flushed(); }
    [[nodiscard]] std::uint64_t bytes() const { return sent_ * chunk_size_; }
    [[nodiscard]] int descriptor() const { return stream_.descriptor(); }

private:
    void queue_message();
    void queue_file_chunk();

    tcp_stream stream_;
    const content& bodies_;
    std::string request_paths_;
    std::string response_paths_;
    std::string message_headers_;
    bool sends_file_;
    std::size_t chunk_size_;
    std::size_t window_;
    std::uint64_t sent_ = 0;
    // Includes the SEND that binds, which `sent_` does not.
    std::uint64_t answered_ = 0;
    // The last chunk of the file so far lacks its end-line.
    bool in_chunk_ = false;
    bool file_ends_ = false;
    bool finishing_ = false;
};

// Checks the paths, order, range and every body byte of each SEND, however it was cut, and answers 200.
class msrp_receiver {
public:
    msrp_receiver(file_descriptor socket, const party_paths& paths, const content& bodies,
                  std::size_t message_size, bool binds);

    void read();
    void write() { stream_.flush(); }

    [[nodiscard]] bool is_bound() const { return bound_; }
    [[nodiscard]] bool is_done() const { return message_start_ == bytes_ && stream_.is_flushed(); }
    [[nodiscard]] bool wants_to_write() const { return !stream_.is_flushed(); }
    [[nodiscard]] std::uint64_t messages() const { return messages_; }
    [[nodiscard]] std::uint64_t bytes() const { return bytes_; }
    [[nodiscard]] int descriptor() const { return stream_.descriptor(); }

private:
    // Each returns whether it got to the end of its part.
    bool read_head();
    bool read_body();
    void end_chunk(std::string_view ending);
    void respond(std::string_view transaction);

    tcp_stream stream_;
    const content& bodies_;
    std::size_t message_size_;
    std::string request_paths_;
    std::string response_paths_;
    bool bound_;
    // Of the SEND whose body is being read, without its flag. Empty between frames.
    std::string end_line_;
    std::uint64_t messages_ = 0;
    std::uint64_t bytes_ = 0;
    std::uint64_t message_start_ = 0;
};

}  // namespace mcrelay::bench
