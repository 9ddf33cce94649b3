#include "control/service/naming.hpp"

#include "common/error.hpp"
#include "common/text.hpp"

namespace mcrelay::control {
namespace {

constexpr std::size_t longest_name = 256;

void fill(std::string& name, const std::string& from_message) {
    if (!name.empty()) {
        return;
    }
    if (printable(from_message) != from_message) {
        fail(error_kind::invalid_input, "the SIP message's Call-ID or tag {} is not plain text",
             quote(from_message));
    }
    name = from_message;
}

}  // namespace

void check_reference(const session_ref& ref) {
    if (ref.call_id.empty()) {
        fail(error_kind::invalid_input, "the request has no Call-ID");
    }
    for (const auto* name : {&ref.call_id, &ref.from_tag, &ref.to_tag, &ref.pass}) {
        if (name->size() > longest_name) {
            fail(error_kind::invalid_input, "{} is longer than {} bytes", quote(*name), longest_name);
        }
    }
}

void check_member_name(const std::string& name) {
    if (name.empty() || name.size() > longest_name) {
        fail(error_kind::invalid_input, "a member needs a name of 1 to {} bytes", longest_name);
    }
}

void complete_reference(session_ref& ref, const body::message& message, exchange_step step) {
    if (const auto& sip = message.sip()) {
        // An INVITE without SDP gets the offer in its response, and the answer comes in the ACK.
        const bool is_late = (sip->status != 0) == (step == exchange_step::offer);
        fill(ref.call_id, sip->call_id);
        fill(ref.from_tag, is_late ? sip->to_tag : sip->from_tag);
        fill(ref.to_tag, is_late ? sip->from_tag : sip->to_tag);
    }
    check_reference(ref);
    if (ref.from_tag.empty()) {
        fail(error_kind::invalid_input, "the request has no from-tag");
    }
    if (step == exchange_step::answer && message.sip() && message.sip()->status >= 300) {
        return;
    }
    if (step == exchange_step::answer && ref.to_tag.empty()) {
        fail(error_kind::invalid_input, "an answer needs a to-tag");
    }
    if (!message.contents().has_sdp) {
        throw error(error_kind::invalid_input, "the body has no SDP", mcdata_warning::missing_bodies);
    }
}

}  // namespace mcrelay::control
