#include "dataplane/sessions/session_copies.hpp"

#include "common/error.hpp"

namespace mcrelay::dataplane {
namespace {

constexpr std::size_t largest_dictionary = 16 * 1024UL;
constexpr std::size_t largest_sample = 1024;
constexpr std::size_t copy_bytes_in_a_reply = 1U << 20U;

}  // namespace

void session_copies::keep(session_id id, const std::string& copy) {
    const auto& packed = copies_[id] = pack(copy);
    // One that does not shrink well is of a new kind, which later ones may share.
    if (const auto sample = std::string_view(copy).substr(0, largest_sample);
        2 * packed.bytes.size() > copy.size() && dictionary_.size() + sample.size() <= largest_dictionary) {
        dictionary_.insert(0, sample);
        LZ4_loadDict(&primed_, dictionary_.data(), static_cast<int>(dictionary_.size()));
    }
}

void session_copies::read_after(session_id after, link::Copies& reply) const {
    std::size_t size = 0;
    for (auto entry = copies_.upper_bound(after); entry != copies_.end(); ++entry) {
        const auto& copy = (*reply.mutable_sessions())[entry->first] = unpack(entry->second);
        size += sizeof *entry + copy.size();
        if (size > copy_bytes_in_a_reply) {
            reply.set_more_after(entry->first);
            return;
        }
    }
}

session_copies::packed_copy session_copies::pack(const std::string& copy) const {
    const auto size = static_cast<int>(copy.size());
    const int most = LZ4_compressBound(size);
    std::vector<char> room(static_cast<std::size_t>(most));
    auto stream = primed_;
    const int used = LZ4_compress_fast_continue(&stream, copy.data(), room.data(), size, most, 1);
    return {{room.begin(), room.begin() + used}, size};
}

std::string session_copies::unpack(const packed_copy& packed) const {
    std::string copy(static_cast<std::size_t>(packed.original_size), '\0');
    if (LZ4_decompress_safe_usingDict(packed.bytes.data(), copy.data(), static_cast<int>(packed.bytes.size()),
                                      packed.original_size, dictionary_.data(),
                                      static_cast<int>(dictionary_.size())) != packed.original_size) {
        fail(error_kind::system, "the dataplane's copy of a session is damaged");
    }
    return copy;
}

}  // namespace mcrelay::dataplane
