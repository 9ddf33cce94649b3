#pragma once

#include <memory>
#include <utility>

namespace mcrelay {

// An optional value on the heap, for a part that most of a million sessions lack.
template <typename Value>
class boxed {
public:
    boxed() = default;
    boxed(Value value) : value_(std::make_unique<Value>(std::move(value))) {}
    boxed(const boxed& other) : value_(other ? std::make_unique<Value>(*other) : nullptr) {}
    boxed(boxed&&) noexcept = default;
    boxed& operator=(boxed other) noexcept {
        value_.swap(other.value_);
        return *this;
    }
    ~boxed() = default;

    explicit operator bool() const { return value_ != nullptr; }
    void reset() { value_.reset(); }

    [[nodiscard]] Value* get() { return value_.get(); }
    [[nodiscard]] const Value* get() const { return value_.get(); }
    Value* operator->() { return get(); }
    const Value* operator->() const { return get(); }
    Value& operator*() { return *value_; }
    const Value& operator*() const { return *value_; }

private:
    std::unique_ptr<Value> value_;
};

}  // namespace mcrelay
