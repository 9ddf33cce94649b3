#include "dataplane/msrp/parcel.hpp"

#include <utility>

#include "dataplane/msrp/room.hpp"

namespace mcrelay::dataplane::msrp {
namespace {

void report(const parcel& load, status_code status) {
    const auto sender = load.sender.lock();
    if (sender && (status == accepted || load.failures != failure_report::no)) {
        sender->report(load.message_id, load.range, status);
    }
}

// A failure REPORT ends the sender's session (RFC 4975 section 7.3.2), so one member cannot cause it.
void settle(parcel& load) {
    if (--load.unsettled == 0 && load.is_for_group && (!load.is_delivered || load.wants_success_report)) {
        report(load, load.is_delivered ? accepted : load.failure);
        load.wants_success_report = false;
    }
}

// The rest of a message with a gap is of no use to that receiver.
void end_message(const delivery& lost, status_code status) {
    if (lost.to->link != nullptr) {
        lost.to->link->stop(*lost.load, status != stop_sending);
    }
    if (const auto sender = lost.load->sender.lock(); sender && sender->seat && !lost.load->is_for_group) {
        sender->seat->host->stop_message(*sender->seat, lost.load->message_id);
    }
}

}  // namespace

void delivery::succeed(byte_count bytes, bool ends_parcel) const {
    to->account->usage.received_bytes += bytes;
    if (ends_parcel && to->last_missed != std::hash<std::string>{}(load->message_id)) {
        to->account->usage.received_messages += load->flag == '$' ? 1 : 0;
    }
    load->is_delivered = load->is_delivered || ends_parcel;
    settle(*load);
}

void delivery::fail(status_code status, context& shared) const {
    const auto message = std::hash<std::string>{}(load->message_id);
    if (std::exchange(to->last_missed, message) != message) {
        ++to->account->usage.undelivered_messages;
        ++shared.counters.undelivered;
        if (!std::exchange(to->has_untold_loss, true)) {
            shared.missed.push_back(to);
        }
    }
    if (load->is_in_parts) {
        end_message(*this, status);
    }
    if (std::exchange(load->failure, status) == 0 && !load->is_for_group) {
        report(*load, status);
    }
    settle(*load);
}

}  // namespace mcrelay::dataplane::msrp
