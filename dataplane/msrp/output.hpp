#pragma once

#include <cstddef>
#include <string>
#include <string_view>
#include <vector>

namespace mcrelay::dataplane::msrp {

// The bytes of one write. Large bodies stay in their parcels, so the kernel's copy is the only one.
class output {
public:
    explicit output(bool may_borrow) : may_borrow_(may_borrow) {}

    // What is appended here comes after everything so far.
    std::string& text() { return text_; }

    // The body must last until `clear`.
    void add_body(std::string_view body) {
        if (!may_borrow_ || body.size() < smallest_loan) {
            text_.append(body);
            return;
        }
        loans_.push_back({text_.size(), body});
        borrowed_ += body.size();
    }

    // For a body that its parcel has no more use for.
    void keep(std::string body) {
        if (!loans_.empty()) {
            kept_.push_back(std::move(body));
        }
    }

    [[nodiscard]] std::size_t size() const { return text_.size() + borrowed_; }

    // Gives the bytes in their order.
    template <typename Visit>
    void for_each_part(Visit visit) const {
        std::size_t from = 0;
        for (const auto& [position, body] : loans_) {
            visit(std::string_view(text_).substr(from, position - from));
            visit(body);
            from = position;
        }
        visit(std::string_view(text_).substr(from));
    }

    void clear() {
        text_.clear();
        loans_.clear();
        kept_.clear();
        borrowed_ = 0;
    }

private:
    static constexpr std::size_t smallest_loan = 4096;

    struct loan {
        std::size_t position = 0;
        std::string_view body;
    };

    bool may_borrow_;
    std::string text_;
    std::vector<loan> loans_;
    std::vector<std::string> kept_;
    std::size_t borrowed_ = 0;
};

}  // namespace mcrelay::dataplane::msrp
