#pragma once

#include <string>
#include <string_view>

namespace mcrelay::cli {

// Makes a closed or broken standard stream an error that can be reported.
void prepare_standard_streams();

// "-" is standard input.
std::string read_body(const std::string& path);

// Neither buffers. Both end the program by SIGPIPE, without a word, if the reader has gone.
void write_all(int file, std::string_view bytes, std::string_view name);
void write_output(std::string_view bytes);

// One line on standard error, after the program's name.
void report(std::string_view message);

// A line on standard error, if a person is there to read it.
void tell_terminal(std::string_view message);

}  // namespace mcrelay::cli
