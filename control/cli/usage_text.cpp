#include "control/cli/usage_text.hpp"

#include <ranges>

#include <fmt/format.h>
#include <google/protobuf/util/time_util.h>

#include "common/text.hpp"
#include "common/units.hpp"
#include "control/cli/json.hpp"
#include "control/cli/session_text.hpp"

namespace mcrelay::cli {
namespace {

using google::protobuf::util::TimeUtil;

// Scripts may count on the order, so a new column goes at the end.
std::vector<std::pair<std::string_view, std::string>> columns_of(const v1::UsageRecord& record) {
    const auto& session = record.session();
    const auto& limits = session.limits();
    return {
        {"sequence", std::to_string(record.sequence())},
        {"id", csv_text(session.id())},
        {"call_id", csv_text(session.call_id())},
        {"from_tag", csv_text(session.from_tag())},
        {"to_tag", csv_text(session.to_tag())},
        {"pass", csv_text(session.pass())},
        {"caller_user", csv_text(session.caller_user())},
        {"callee_user", csv_text(session.callee_user())},
        {"kind", word_for(session.kind())},
        {"priority", word_for(session.priority())},
        {"created_at", TimeUtil::ToString(session.created_at())},
        {"ended_at", TimeUtil::ToString(record.ended_at())},
        {"end_reason", word_for(session.end_reason())},
        {"used_time_ms", std::to_string(session.used_time_ms())},
        {"used_bytes", std::to_string(session.used_bytes())},
        {"bytes_from_caller", std::to_string(session.from_caller().bytes())},
        {"bytes_from_callee", std::to_string(session.from_callee().bytes())},
        {"packets_from_caller", std::to_string(session.from_caller().packets())},
        {"packets_from_callee", std::to_string(session.from_callee().packets())},
        {"max_bytes", limits.has_max_bytes() ? std::to_string(limits.max_bytes()) : ""},
        {"max_time_ms", limits.has_max_time_ms() ? std::to_string(limits.max_time_ms()) : ""},
        {"members", std::to_string(session.members_size())},
    };
}

// The full-width forms start a formula in East Asian locales.
bool starts_formula(std::string_view text) {
    text.remove_prefix(std::min(text.find_first_not_of(" \""), text.size()));
    return std::ranges::any_of(std::array{"=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20"},
                               [&](std::string_view sign) { return text.starts_with(sign); });
}

}  // namespace

table usage_table() {
    return table(
        {"SEQUENCE", "ENDED", "CALL-ID", "CALLER", "CALLEE", "KIND", "PRIORITY", "REASON", "USED", "TIME"});
}

void add_usage_row(table& records, const v1::UsageRecord& record) {
    const auto& session = record.session();
    records.add({std::to_string(record.sequence()), TimeUtil::ToString(record.ended_at()), session.call_id(),
                 user_or_tag(session, v1::ROLE_CALLER), user_or_tag(session, v1::ROLE_CALLEE),
                 word_for(session.kind()), word_for(session.priority()), word_for(session.end_reason()),
                 format_bytes(session.used_bytes()), format_time_ms(session.used_time_ms())});
}

std::string csv_heading() {
    const auto columns = columns_of({});
    return fmt::format("{}\r\n", fmt::join(std::views::keys(columns), ","));
}

std::string csv_row(const v1::UsageRecord& record) {
    const auto columns = columns_of(record);
    return fmt::format("{}\r\n", fmt::join(std::views::values(columns), ","));
}

std::string csv_text(const std::string& text) {
    const auto plain = printable(text);
    std::string cell = "\"";
    for (std::size_t i = 0; i < plain.size(); ++i) {
        // Where the locale's separator is the semicolon, a cell starts after each one, quoted or not.
        if ((i == 0 || plain[i - 1] == ';') && starts_formula(std::string_view(plain).substr(i))) {
            cell += '\'';
        }
        cell.append(plain[i] == '"' ? 2 : 1, plain[i]);
    }
    return cell + '"';
}

}  // namespace mcrelay::cli
