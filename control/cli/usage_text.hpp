#pragma once

#include <string>

#include "control/api/relay.pb.h"
#include "control/cli/table.hpp"

namespace mcrelay::cli {

// Usage records, for people and for spreadsheets.

table usage_table();
void add_usage_row(table& records, const v1::UsageRecord& record);

// By RFC 4180, each with its line ending.
std::string csv_heading();
std::string csv_row(const v1::UsageRecord& record);
// Quoted and printable, with an apostrophe wherever a spreadsheet could see the start of a formula.
std::string csv_text(const std::string& text);

}  // namespace mcrelay::cli
