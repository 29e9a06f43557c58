#include "tools/transfer/formats/inflate64.h"

#include "common/base/limits.h"

namespace kestrelfs::transfer {

namespace {

constexpr uint32_t kEndOfBlock = 256;
constexpr int kLongestCode = 15;

uint32_t Reversed(uint32_t code, int length) {
  uint32_t reversed = 0;
  for (; length > 0; --length, code >>= 1) reversed = reversed << 1 | (code & 1);
  return reversed;
}

}  // namespace

void Inflate64::Fail() { status_.Update(Error(EBADMSG, "the Deflate64 data is damaged")); }

uint32_t Inflate64::Peek(int count) {
  while (bit_count_ < count && status_.ok()) {
    if (chunk_used_ == chunk_.size()) {
      chunk_.resize(64 * kKiB);
      const absl::StatusOr<size_t> filled = input_(chunk_);
      status_.Update(filled.status());
      chunk_.resize(filled.value_or(0));
      chunk_used_ = 0;
      if (chunk_.empty()) break;
    }
    bits_ |= uint64_t{static_cast<uint8_t>(chunk_[chunk_used_++])} << bit_count_;
    bit_count_ += 8;
  }
  return bits_ & ((uint64_t{1} << count) - 1);
}

uint32_t Inflate64::Take(int count) {
  const uint32_t value = Peek(count);
  if (bit_count_ < count) Fail();
  bits_ >>= count;
  bit_count_ = std::max(bit_count_ - count, 0);
  return value;
}

uint32_t Inflate64::Symbol(const Code& code) {
  const uint16_t found = code[Peek(kLongestCode) & (code.size() - 1)];
  if (found == 0) Fail();
  Take(found % 16);
  return found / 16;
}

Inflate64::Code Inflate64::Build(std::span<const uint8_t> lengths) {
  const int longest = *std::max_element(lengths.begin(), lengths.end());
  Code code(size_t{1} << longest);
  uint32_t next = 0;
  for (int length = 1; length <= longest; ++length, next *= 2) {
    for (size_t symbol = 0; symbol < lengths.size(); ++symbol) {
      if (lengths[symbol] != length) continue;
      if (next >> length != 0) Fail();
      for (size_t at = Reversed(next++, length); at < code.size(); at += size_t{1} << length)
        code[at] = symbol * 16 + length;
    }
  }
  return code;
}

void Inflate64::ReadCodes() {
  const size_t literals = Take(5) + 257;
  const size_t total = literals + Take(5) + 1;
  constexpr std::array<uint8_t, 19> kOrder = {16, 17, 18, 0, 8,  7, 9,  6, 10, 5,
                                              11, 4,  12, 3, 13, 2, 14, 1, 15};
  std::array<uint8_t, kOrder.size()> of_lengths{};
  for (const uint8_t symbol : std::span(kOrder).first(Take(4) + 4)) of_lengths[symbol] = Take(3);
  const Code length_code = Build(of_lengths);

  std::vector<uint8_t> lengths;
  while (lengths.size() < total && status_.ok()) {
    const uint32_t symbol = Symbol(length_code);
    if (symbol < 16) {
      lengths.push_back(symbol);
    } else if (symbol > 16) {
      lengths.resize(lengths.size() + (symbol == 17 ? 3 + Take(3) : 11 + Take(7)));
    } else if (lengths.empty()) {
      Fail();
    } else {
      const uint8_t previous = lengths.back();
      lengths.resize(lengths.size() + 3 + Take(2), previous);
    }
  }
  if (lengths.size() != total) return Fail();
  literals_ = Build(std::span(lengths).first(literals));
  distances_ = Build(std::span(lengths).subspan(literals));
}

void Inflate64::StartBlock() {
  last_block_ = Take(1) != 0;
  const uint32_t type = Take(2);
  in_coded_block_ = type != 0;
  if (type == 0) {
    Take(bit_count_ % 8);
    stored_left_ = Take(16);
    if ((stored_left_ ^ Take(16)) != 0xffff) Fail();
  } else if (type == 1) {
    std::vector<uint8_t> lengths(144, 8);
    lengths.resize(256, 9);
    lengths.resize(280, 7);
    lengths.resize(288, 8);
    literals_ = Build(lengths);
    distances_ = Build(std::vector<uint8_t>(32, 5));
  } else if (type == 2) {
    ReadCodes();
  } else {
    Fail();
  }
}

void Inflate64::StartMatch(uint32_t symbol) {
  // Codes come in groups of `group`, and each group after the second has one more extra bit.
  auto value = [this](uint32_t code, uint32_t group) {
    if (code < 2 * group) return code;
    const int extra = static_cast<int>(code / group) - 1;
    return ((group + code % group) << extra) + Take(extra);
  };
  if (symbol > 285) return Fail();
  match_left_ = 3 + (symbol == 285 ? Take(16) : value(symbol - 257, 4));
  distance_ = 1 + value(Symbol(distances_), 2);
  if (distance_ > produced_) Fail();
}

absl::StatusOr<size_t> Inflate64::Read(std::span<char> buffer) {
  size_t count = 0;
  auto emit = [&](uint32_t byte) {
    buffer[count++] = window_[produced_++ & 0xffff] = static_cast<char>(byte);
  };
  while (count < buffer.size() && status_.ok()) {
    if (match_left_ > 0) {
      --match_left_;
      emit(static_cast<uint8_t>(window_[(produced_ - distance_) & 0xffff]));
    } else if (stored_left_ > 0) {
      --stored_left_;
      emit(Take(8));
    } else if (in_coded_block_) {
      const uint32_t symbol = Symbol(literals_);
      if (symbol < kEndOfBlock) emit(symbol);
      if (symbol > kEndOfBlock) StartMatch(symbol);
      in_coded_block_ = symbol != kEndOfBlock;
    } else if (last_block_) {
      break;
    } else {
      StartBlock();
    }
  }
  KFS_RETURN_IF_ERROR(status_);
  return count;
}

}  // namespace kestrelfs::transfer
