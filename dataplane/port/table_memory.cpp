#include "dataplane/port/table_memory.hpp"

#include <rte_errno.h>
#include <rte_lcore.h>
#include <rte_malloc.h>
#include <sys/mman.h>

#include "common/error.hpp"
#include "common/units.hpp"
#include "dataplane/port/eal.hpp"

namespace mcrelay::dataplane {
namespace {

constexpr const char* heap_name = "tables";
constexpr std::size_t page_size = 2U << 20U;

void* first_page(void* region) {
    return static_cast<char*>(region) + (-reinterpret_cast<std::uintptr_t>(region) % page_size);
}

}  // namespace

table_memory::table_memory(bool huge_pages, std::size_t bytes) {
    if (huge_pages) {
        socket_ = static_cast<int>(rte_lcore_to_socket_id(lcore_of_worker(0)));
        return;
    }
    bytes_ = RTE_ALIGN_CEIL(bytes, page_size);
    region_ = mmap(nullptr, bytes_ + page_size, PROT_READ | PROT_WRITE,
                   MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (region_ == MAP_FAILED) {
        fail(error_kind::system, "no room for {} of session tables; lower max_sessions", format_bytes(bytes));
    }
    madvise(region_, bytes_ + page_size, MADV_HUGEPAGE);
    if (rte_malloc_heap_create(heap_name) != 0 ||
        rte_malloc_heap_memory_add(heap_name, first_page(region_), bytes_, nullptr, 0, page_size) != 0) {
        fail(error_kind::system, "DPDK refused the memory for the session tables: {}",
             rte_strerror(rte_errno));
    }
    socket_ = rte_malloc_heap_get_socket(heap_name);
}

table_memory::~table_memory() {
    if (region_ != nullptr) {
        rte_malloc_heap_memory_remove(heap_name, first_page(region_), bytes_);
        rte_malloc_heap_destroy(heap_name);
        munmap(region_, bytes_ + page_size);
    }
}

void* table_memory::allocate(std::size_t bytes) const {
    void* memory = rte_malloc_socket("table", bytes, RTE_CACHE_LINE_SIZE, socket_);
    if (memory == nullptr) {
        fail(error_kind::system, "no room for a table of {}; reserve more huge pages or lower max_sessions",
             format_bytes(bytes));
    }
    return memory;
}

}  // namespace mcrelay::dataplane
