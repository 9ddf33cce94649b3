#include "control/store/records.hpp"

#include "control/store/archive.hpp"
#include "tests/unit/control/session/support.hpp"

namespace mcrelay::control {
namespace {

TEST(records, the_seal_is_crc32c) {
    // The check value of CRC-32C is 0xe3069283.
    EXPECT_EQ(store::sealed("123456789"), "123456789\x7d\x83\x92\x06\xe3");
}

template <typename Decode>
void expect_damage_to_be_refused(const std::string& record, Decode decode) {
    EXPECT_NO_THROW(decode(record));
    for (std::size_t at = 0; at < record.size(); ++at) {
        EXPECT_THROW(decode(record.substr(0, at)), error) << at;
        for (int bit = 0; bit < 8; ++bit) {
            auto damaged = record;
            damaged[at] = static_cast<char>(damaged[at] ^ 1 << bit);
            EXPECT_THROW(decode(damaged), error) << at << " " << bit;
        }
    }
}

TEST(records, one_that_is_cut_short_or_has_a_changed_bit_is_refused) {
    test_relay relay;
    relay.connect(tunnel(alice, 5000), tunnel(bob, 6000));
    expect_damage_to_be_refused(store::encode(relay.book.only(invite), {}), store::decode_session);
    relay.remove(invite);
    expect_damage_to_be_refused(store::encode(*relay.book.events().endings_of("call").at(0)),
                                store::decode_event);
}

template <typename Value>
Value read_as(std::uint64_t number) {
    std::string bytes;
    store::writer{bytes}(1, number);
    Value value{};
    store::reader{bytes}(1, value);
    return value;
}

TEST(records, a_number_that_does_not_fit_its_member_is_refused) {
    EXPECT_EQ(read_as<std::uint16_t>(65'535), 65'535);
    EXPECT_THROW(read_as<std::uint16_t>(65'536), error);
    EXPECT_THROW(read_as<bool>(2), error);
    EXPECT_EQ(read_as<wall_time>(UINT64_MAX), wall_time(-1us));
    EXPECT_THROW(read_as<wall_time>(INT64_MAX / 1000 + 1), error);
    EXPECT_THROW(read_as<wall_time>(std::uint64_t{1} << 63U), error);
}

}  // namespace
}  // namespace mcrelay::control
