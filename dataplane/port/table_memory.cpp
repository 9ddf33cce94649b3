#include "dataplane/port/table_memory.hpp"

#include <new>

#include <sys/mman.h>

#include "common/error.hpp"
#include "common/units.hpp"

namespace mcrelay::dataplane {
namespace {

bool map_page(void* place, int flags) {
    return mmap(place, table_memory::page_size, PROT_READ | PROT_WRITE,
                MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED | flags, -1, 0) != MAP_FAILED;
}

}  // namespace

table_memory::table_memory(bool huge_pages, std::size_t most_bytes)
    : huge_pages_(huge_pages),
      region_size_(most_bytes + 3 * page_size),
      capacity_((most_bytes / page_size + 2) * page_size) {
    region_ = mmap(nullptr, region_size_, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (region_ == MAP_FAILED) {
        fail(error_kind::system, "no address space for {} of session tables; lower max_sessions",
             format_bytes(most_bytes));
    }
    base = static_cast<std::byte*>(region_) + (-reinterpret_cast<std::uintptr_t>(region_) % page_size);
    grow();
}

table_memory::~table_memory() {
    munmap(region_, region_size_);
}

void table_memory::grow() {
    void* page = base + mapped_;
    if (mapped_ == capacity_) {
        throw std::bad_alloc();
    }
    if (!huge_pages_ || !map_page(page, MAP_HUGETLB | page_bits << MAP_HUGE_SHIFT)) {
        if (!map_page(page, 0)) {
            throw std::bad_alloc();
        }
        madvise(page, page_size, MADV_HUGEPAGE);
    }
    mapped_ += page_size;
}

std::span<std::byte> table_memory::set_aside(std::size_t bytes) {
    if (bytes > capacity_ - mapped_) {
        throw std::bad_alloc();
    }
    capacity_ -= bytes;
    return {base + capacity_, bytes};
}

void* table_memory::allocate(std::size_t bytes) {
    if (auto& places = freed_[bytes]; !places.empty()) {
        void* place = places.back();
        places.pop_back();
        return place;
    }
    while (used_ + bytes > mapped_) {
        grow();
    }
    used_ += bytes;
    return base + used_ - bytes;
}

}  // namespace mcrelay::dataplane
