#include "control/standby/shared_store.hpp"

#include "common/error.hpp"
#include "common/text.hpp"

namespace mcrelay::control::standby {
namespace {

constexpr std::uint64_t shared_version = 1;
// A standby that falls further behind reads the tables instead.
constexpr std::size_t most_log_bytes = 32U << 20U;
constexpr std::size_t entry_overhead = 256;
constexpr char session_field = 's';
constexpr char page_field = 'u';

template <typename Number = std::uint64_t>
Number number_in(std::string_view text) {
    const auto number = parse_decimal<Number>(text);
    if (!number) {
        fail(error_kind::invalid_input, "it has {} where mcrelay writes a number", quote(text));
    }
    return *number;
}

const redis_value& item_of(const redis_value& list, std::size_t index) {
    if (index >= list.items.size()) {
        fail(error_kind::invalid_input, "its reply is not what Redis would send");
    }
    return list.items[index];
}

void for_each_field(const redis_value& fields, const auto& take) {
    for (std::size_t at = 0; at < fields.items.size(); at += 2) {
        take(fields.items[at].text, item_of(fields, at + 1).text);
    }
}

shared_state state_in(const redis_value& holder_fields, const redis_value& head_fields) {
    std::map<std::string, std::string> fields;
    const auto number = [&](const char* name) { return fields.empty() ? 0 : number_in(fields[name]); };
    const auto read_hash = [&](const redis_value& hash) {
        fields.clear();
        for_each_field(hash, [&](const std::string& name, const std::string& text) { fields[name] = text; });
        if (!fields.empty() && fields["version"] != std::to_string(shared_version)) {
            fail(error_kind::unsupported,
                 "its keys have version {}, and this mcrelayd knows {}; upgrade it, or change "
                 "store.redis_prefix",
                 quote(fields["version"]), shared_version);
        }
    };
    read_hash(holder_fields);
    const holder held_by{number("term"), number("node")};
    read_hash(head_fields);
    return {.held_by = held_by,
            .head = {number("term"), number("serial")},
            .writer = number("node"),
            .began_at = number("began_at"),
            .is_whole = number("whole") != 0,
            .has_sessions = number("has_sessions") != 0,
            .last_followed = number("last_followed"),
            .layout = fields["layout"]};
}

shared_changes changes_in(const redis_value& entry) {
    const std::string_view id = item_of(entry, 0).text;
    const auto dash = id.find('-');
    shared_changes changes{.position = {number_in(id.substr(0, dash)), number_in(id.substr(dash + 1))}};
    for_each_field(item_of(entry, 1), [&](std::string_view name, const std::string& text) {
        if (name == "begins" || name == "completes") {
            (name == "begins" ? changes.begins : changes.completes) = text == "1";
        } else if (name.starts_with(session_field)) {
            changes.sessions.push_back({number_in(name.substr(1)), text});
        } else if (name.starts_with(page_field)) {
            changes.pages[number_in<std::uint32_t>(name.substr(1))] = text;
        }
    });
    return changes;
}

template <typename... Words>
redis_command command_of(const Words&... words) {
    return {fmt::format("{}", words)...};
}

// Gathers one table's changes, and copies each into the log's entry.
struct table_writer {
    table_writer(const std::string& key, char letter)
        : sets{"HSET", key}, deletes{"HDEL", key}, field_letter(letter) {}

    void add(std::uint64_t number, std::string bytes, redis_command& entry) {
        auto name = std::to_string(number);
        entry.push_back(field_letter + name);
        entry.push_back(bytes);
        (bytes.empty() ? deletes : sets).push_back(std::move(name));
        if (!bytes.empty()) {
            sets.push_back(std::move(bytes));
        }
    }

    void move_to(std::vector<redis_command>& commands) {
        for (auto* command : {&sets, &deletes}) {
            if (command->size() > 2) {
                commands.push_back(std::move(*command));
            }
        }
    }

    redis_command sets;
    redis_command deletes;
    char field_letter;
};

}  // namespace

awaitable<redis_value> shared_store::transact(std::vector<redis_command> commands) {
    commands.insert(commands.begin(), command_of("MULTI"));
    commands.push_back(command_of("EXEC"));
    auto replies = co_await client_.run(std::move(commands));
    co_return std::move(replies.back());
}

// Watching the head also stops a write that timed out from landing after a later one.
awaitable<shared_state> shared_store::watch() {
    std::vector<redis_command> commands;
    commands.push_back(command_of("UNWATCH"));
    commands.push_back(command_of("WATCH", key("holder"), key("head")));
    commands.push_back(command_of("HGETALL", key("holder")));
    commands.push_back(command_of("HGETALL", key("head")));
    commands.push_back(command_of("HLEN", key("sessions")));
    const auto replies = co_await client_.run(std::move(commands));
    auto state = state_in(replies[2], replies[3]);
    state.has_lost_sessions = state.has_sessions && replies[4].number == 0;
    co_return state;
}

// A writer that is busy must not be able to keep its successor out, so only the holder is watched.
awaitable<bool> shared_store::claim(holder self) {
    std::vector<redis_command> commands;
    commands.push_back(command_of("UNWATCH"));
    commands.push_back(command_of("WATCH", key("holder")));
    commands.push_back(command_of("HGETALL", key("holder")));
    const auto replies = co_await client_.run(std::exchange(commands, {}));
    if (state_in(replies[2], {}).held_by.term >= self.term) {
        co_return false;
    }
    commands.push_back(
        command_of("HSET", key("holder"), "version", shared_version, "term", self.term, "node", self.node));
    const auto outcome = co_await transact(std::move(commands));
    co_return !outcome.is_nil;
}

std::size_t shared_store::log_length_with(const redis_command& entry, bool is_first) {
    if (is_first) {
        entry_sizes_.clear();
        log_bytes_ = 0;
    }
    auto& size = entry_sizes_.emplace_back(entry_overhead);
    for (const auto& word : entry) {
        size += word.size();
    }
    for (log_bytes_ += size; log_bytes_ > most_log_bytes && entry_sizes_.size() > 1;
         entry_sizes_.pop_front()) {
        log_bytes_ -= entry_sizes_.front();
    }
    return entry_sizes_.size();
}

awaitable<bool> shared_store::append(shared_changes changes, const shared_state& after) {
    std::vector<redis_command> commands;
    if (changes.begins) {
        commands.push_back(command_of("UNLINK", key("sessions"), key("usage"), key("log")));
    }
    const auto [term, serial] = changes.position;
    auto entry = command_of("XADD", key("log"), "MAXLEN", "", fmt::format("{}-{}", term, serial), "begins",
                            int{changes.begins}, "completes", int{changes.completes});
    table_writer sessions(key("sessions"), session_field);
    for (auto& [id, record] : changes.sessions) {
        sessions.add(id, std::move(record), entry);
    }
    table_writer usage(key("usage"), page_field);
    for (auto& [number, bytes] : changes.pages) {
        usage.add(number, std::move(bytes), entry);
    }
    sessions.move_to(commands);
    usage.move_to(commands);
    entry[3] = std::to_string(log_length_with(entry, changes.begins));
    commands.push_back(std::move(entry));
    commands.push_back(command_of("HSET", key("head"), "version", shared_version, "term", term, "serial",
                                  serial, "node", after.writer, "began_at", after.began_at, "whole",
                                  int{after.is_whole}, "has_sessions", int{after.has_sessions},
                                  "last_followed", after.last_followed, "layout", after.layout));
    const auto outcome = co_await transact(std::move(commands));
    co_return !outcome.is_nil;
}

awaitable<shared_news> shared_store::read_after(shared_position position) {
    std::vector<redis_command> commands;
    commands.push_back(command_of("UNWATCH"));
    commands.push_back(command_of("MULTI"));
    commands.push_back(command_of("HGETALL", key("holder")));
    commands.push_back(command_of("HGETALL", key("head")));
    commands.push_back(command_of("XRANGE", key("log"),
                                  fmt::format("{}-{}", position.term, position.serial + 1), "+", "COUNT", 8));
    commands.push_back(command_of("EXEC"));
    const auto replies = co_await client_.run(std::move(commands));
    const auto& results = replies.back();
    shared_news news{.state = state_in(item_of(results, 0), item_of(results, 1))};
    for (const auto& entry : item_of(results, 2).items) {
        news.entries.push_back(changes_in(entry));
    }
    co_return news;
}

awaitable<std::uint64_t> shared_store::scan(table wanted, std::uint64_t cursor, shared_changes& found) {
    const bool is_sessions = wanted == table::sessions;
    std::vector<redis_command> commands;
    commands.push_back(command_of("HSCAN", key(is_sessions ? "sessions" : "usage"), cursor, "COUNT",
                                  is_sessions ? 1000 : 32));
    const auto replies = co_await client_.run(std::move(commands));
    for_each_field(item_of(replies[0], 1), [&](const std::string& name, const std::string& bytes) {
        if (is_sessions) {
            found.sessions.push_back({number_in(name), bytes});
        } else {
            found.pages[number_in<std::uint32_t>(name)] = bytes;
        }
    });
    co_return number_in(item_of(replies[0], 0).text);
}

}  // namespace mcrelay::control::standby
