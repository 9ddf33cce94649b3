#pragma once

#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "control/body/description.hpp"

namespace mcrelay::body {

// A body, or a whole SIP message, that is read once and can then be rewritten any number of times.
class message {
public:
    // An empty content type stands for bare SDP or a whole SIP message. Throws mcrelay::error.
    message(std::string bytes, std::string_view content_type);
    message(message&&) noexcept;
    message& operator=(message&&) noexcept;
    ~message();

    // Set when the input is a whole SIP message.
    [[nodiscard]] const std::optional<sip_summary>& sip() const;
    [[nodiscard]] const description& contents() const;

    // Only the bytes that the edits call for differ from the input. Throws mcrelay::error rather than
    // edit a part in which a line starts like a multipart delimiter, before the edit or after it.
    // With the history of what its receiver was sent before, it also keeps the o= version true.
    [[nodiscard]] std::string rewritten(const edits& wanted, sdp_history* sent = nullptr) const;

private:
    class parsed;

    // On the heap, so that views into the bytes survive a move.
    std::unique_ptr<const parsed> parsed_;
};

}  // namespace mcrelay::body
