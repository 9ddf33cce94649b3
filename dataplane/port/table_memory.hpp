#pragma once

#include <cstddef>
#include <cstdint>
#include <map>
#include <memory>
#include <span>
#include <type_traits>
#include <vector>

namespace mcrelay::dataplane {

// Where everything lives that workers read about sessions. It grows by one huge page at a time, so a
// look-up among a million sessions rarely misses the TLB, and unused capacity costs nothing. A process
// has one at a time, and only its control thread allocates.
class table_memory {
public:
    static constexpr std::size_t line_size = 64;
    static constexpr unsigned page_bits = 21;
    static constexpr std::size_t page_size = std::size_t{1} << page_bits;

    // It takes reserved huge pages while there are any, if allowed, and else transparent ones.
    table_memory(bool huge_pages, std::size_t most_bytes);
    table_memory(const table_memory&) = delete;
    table_memory& operator=(const table_memory&) = delete;
    ~table_memory();

    template <typename Object>
    Object& create() {
        static_assert(alignof(Object) == line_size && std::is_trivially_destructible_v<Object>);
        return *std::construct_at(static_cast<Object*>(allocate(sizeof(Object))));
    }

    template <typename Object>
    void destroy(Object& object) {
        freed_[sizeof(Object)].push_back(&object);
    }

    // Whole cache lines. Memory that was never freed is zero.
    void* allocate(std::size_t bytes);
    // Whole pages of address space, for the caller to map.
    std::span<std::byte> set_aside(std::size_t bytes);

    // Cache lines are numbered from 1.
    static std::uint32_t line_of(const void* object) {
        return static_cast<std::uint32_t>(
            static_cast<std::size_t>(static_cast<const std::byte*>(object) - base) / line_size);
    }
    static void* at_line(std::uint32_t line) { return base + line * line_size; }

private:
    void grow();

    static inline std::byte* base = nullptr;
    bool huge_pages_;
    void* region_;
    std::size_t region_size_;
    std::size_t mapped_ = 0;
    // What lies beyond is set aside.
    std::size_t capacity_;
    std::size_t used_ = line_size;
    std::map<std::size_t, std::vector<void*>> freed_;
};

// Half the size of a pointer, which is what lets a rule fit one cache line.
template <typename Object>
class table_pointer {
public:
    table_pointer() = default;
    table_pointer(Object* object) : line_(object == nullptr ? 0 : table_memory::line_of(object)) {}

    explicit operator bool() const { return line_ != 0; }
    // A null one points to a line of zeros, which may be read and prefetched.
    [[nodiscard]] Object* get() const { return static_cast<Object*>(table_memory::at_line(line_)); }
    Object* operator->() const { return get(); }
    Object& operator*() const { return *get(); }

private:
    std::uint32_t line_ = 0;
};

}  // namespace mcrelay::dataplane
