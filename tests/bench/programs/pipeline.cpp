// The pipeline without a port: time-stamp cycles for each packet, by stage and by number of sessions.
#include <filesystem>

#include <benchmark/benchmark.h>
#include <fmt/core.h>
#include <rte_cycles.h>

#include "dataplane/pipeline/headers.hpp"
#include "dataplane/pipeline/stages.hpp"
#include "dataplane/port/eal.hpp"
#include "dataplane/sessions/compile_rule.hpp"
#include "dataplane/sessions/session_table.hpp"
#include "tests/bench/programs/traffic.hpp"

namespace mcrelay::bench {
namespace {

using namespace dataplane;

constexpr std::uint16_t party_port = 5000;
constexpr buffer_pool::shape pool_shape{burst_size, RTE_MBUF_DEFAULT_DATAROOM};

topology one_interface() {
    const interface_config wanted{
        .addresses = {*ip_prefix::parse("192.0.2.1/24"), *ip_prefix::parse("2001:db8::1/64")}};
    return {.interfaces = {{.mac = *mac_address::parse("02:00:00:00:00:01"), .mtu = 1500}},
            .locals = local_addresses({wanted}),
            .first_port = 10'000,
            .last_port = 32'767};
}

std::string new_run_dir() {
    auto path = fmt::format("/dev/shm/mcrelay-pipeline-{}", getpid());
    std::filesystem::create_directory(path);
    return path;
}

// The rules that the control thread would publish for the generator's sessions.
struct loaded_relay {
    loaded_relay(traffic_kind traffic, std::uint32_t sessions)
        : kind(traffic),
          memory(false, session_table::bytes_for(sessions)),
          kept(folder, memory, sessions),
          table(memory, rule_publisher::keys_for(sessions)) {
        std::filesystem::remove_all(folder);
        // It has no table to go back to.
        hop.users = 1;
        hop.destination.store({*mac_address::parse("02:00:00:00:00:fe"), neighbour_state::permanent});
        for (std::uint32_t number = 0; number < sessions; ++number) {
            add(number);
        }
        shuffle(directions);
    }

    live_leg leg_of(std::uint32_t number, side party) {
        const leg_rules wanted{
            .local = layout.locals[kind == traffic_kind::keyed_ipv6 ? 1 : 0].address,
            .remote = *ip_address::parse(party_address(party_number(number, party == callee), kind)),
            .gre_key = (2 * number + party) * 2'654'435'761U,
            .local_port = static_cast<std::uint16_t>(layout.first_port + number / 60'000),
            .remote_port = party_port,
            .carrier = kind == traffic_kind::udp      ? transport::gre_in_udp
                       : kind == traffic_kind::splice ? transport::tcp
                                                      : transport::keyed_gre};
        return {.wanted = wanted, .route_mtu = 1500, .hop = &hop};
    }

    void add(std::uint32_t number) {
        auto& metered = kept.open(number + 1);
        metered.meter.volume.set_limits({.bytes = 1'000'000'000'000}, 80);
        const live_session session{.metered = &metered};
        live_flow flow{.legs = {leg_of(number, caller), leg_of(number, callee)}};
        if (kind == traffic_kind::splice) {
            flow.splice = &kept.splices.find_or_add(metered.id, 0);
            if (flow.splice->follow(caller, {0, party_port, 0, tcp::syn}, party_port) ||
                flow.splice->follow(callee, {0, party_port, 0, tcp::syn | tcp::ack}, party_port)) {
                throw std::logic_error("the handshake was refused");
            }
        }
        for (const side from : both_sides) {
            const rule& made = memory.create<rule>() = compile_rule(session, flow, from, layout);
            const auto& key = made.key;
            table.put(made);
            directions.push_back(
                {party_number(number, from == callee), party_number(number, from == caller),
                 key.selector | (key.carrier == transport::keyed_gre ? 0 : std::uint32_t{party_port} << 16U),
                 made.selector});
        }
    }

    traffic_kind kind;
    topology layout = one_interface();
    std::string folder = new_run_dir();
    table_memory memory;
    ledger kept;
    rule_table table;
    next_hop& hop = memory.create<next_hop>();
    std::vector<direction> directions;
};

void run_pipeline(benchmark::State& state, traffic_kind kind, std::uint16_t workers) {
    loaded_relay relay(kind, static_cast<std::uint32_t>(state.range(0)));
    const buffer_pool pool("frames", pool_shape);
    std::array<rte_mbuf*, burst_size> buffers{};
    rte_pktmbuf_alloc_bulk(pool.get(), buffers.data(), burst_size);
    mailbox notices;
    stage_context context{relay.layout, relay.table, notices, 80, workers};
    const frame_shape shape(kind, frame_shape::smallest_payload);

    std::map<std::string, std::uint64_t> cycles;
    const std::array spent{&cycles["parse"], &cycles["find"], &cycles["check"], &cycles["meter"],
                           &cycles["rewrite"]};
    burst packets;
    std::size_t sent = 0;
    for ([[maybe_unused]] auto iteration : state) {
        packets.clear();
        for (rte_mbuf* buffer : buffers) {
            const auto position = static_cast<std::uint32_t>(sent % relay.directions.size());
            const auto round = static_cast<std::uint32_t>(sent++ / relay.directions.size());
            shape.write(data_of(buffer), relay.directions[position], {position, 0},
                        1 + round * frame_shape::smallest_payload);
            set_size(buffer, shape.size());
            packets.add({.buffer = buffer});
        }
        auto before = rte_rdtsc();
        const auto lap = [&](std::size_t stage) {
            const auto now = rte_rdtsc();
            *spent[stage] += now - std::exchange(before, now);
        };
        parse_headers(packets, relay.layout), lap(0);
        find_rules(packets, relay.table), lap(1);
        check_paths(packets, context), lap(2);
        meter(packets, context), lap(3);
        rewrite_headers(packets, context), lap(4);
        for (const auto& each : packets) {
            const std::uint8_t* frame = data_of(each.buffer);
            if (!each.result.proceeds() ||
                !shape.is_relayed(frame, each.buffer->data_len,
                                  relay.directions[shape.stamp_of(frame).position])) {
                throw std::runtime_error("a packet was not relayed correctly");
            }
        }
    }
    for (const auto& [stage, count] : cycles) {
        state.counters["total"] += state.counters[stage] =
            static_cast<double>(count) / static_cast<double>(sent);
    }
}

void register_all() {
    constexpr int packets = 8'000'000;
    for (const std::string name : {"keyed", "udp", "keyed-ipv6", "splice"}) {
        auto* runs = benchmark::RegisterBenchmark(name.c_str(), run_pipeline, parse_kind(name), 1);
        runs->Iterations(packets / burst_size)->Arg(10'000)->Arg(100'000);
        if (name == "keyed") {
            runs->Arg(1)->Arg(1'000'000);
        }
    }
    // Meters then take locked instructions, though nothing contends for them here.
    benchmark::RegisterBenchmark("keyed, as one of several workers", run_pipeline, traffic_kind::keyed, 2)
        ->Iterations(packets / burst_size)
        ->Arg(10'000);
}

}  // namespace
}  // namespace mcrelay::bench

int main(int argc, char** argv) {
    using namespace mcrelay;
    try {
        benchmark::Initialize(&argc, argv);
        const config settings{.run_dir = std::filesystem::temp_directory_path()};
        const dataplane::eal runtime(settings, bench::pool_shape.bytes());
        bench::register_all();
        benchmark::RunSpecifiedBenchmarks();
        return 0;
    } catch (const std::exception& failure) {
        fmt::print(stderr, "pipeline: {}\n", failure.what());
        return 1;
    }
}
