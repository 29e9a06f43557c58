#include "tools/transfer/formats/inflate64.h"

#include <gtest/gtest.h>
#include <rapidcheck.h>
#include <zlib.h>

#include "common/base/testing.h"

namespace kestrelfs::transfer {
namespace {

absl::StatusOr<std::string> Inflate(std::string_view input) {
  Inflate64 decoder([&](std::span<char> buffer) {
    const size_t count = input.copy(buffer.data(), buffer.size());
    input.remove_prefix(count);
    return count;
  });
  std::string output;
  for (std::string piece(777, '\0'); output.size() < (1 << 20);) {
    KFS_ASSIGN_OR_RETURN(const size_t count, decoder.Read(piece));
    output.append(piece, 0, count);
    if (count < piece.size()) break;
  }
  return output;
}

// Deflate is also Deflate64 unless it has a match of 258 bytes.
std::string Deflate(const std::string& data, int level) {
  std::string wrapped(compressBound(data.size()), '\0');
  uLongf size = wrapped.size();
  compress2(reinterpret_cast<Bytef*>(wrapped.data()), &size,
            reinterpret_cast<const Bytef*>(data.data()), data.size(), level);
  return wrapped.substr(2, size - 6);
}

TEST(Inflate64Test, ReadsEachKindOfBlockAndSurvivesDamage) {
  EXPECT_TRUE(rc::check([] {
    const auto data = *rc::gen::container<std::string>(
        *rc::gen::inRange(0, 5000), rc::gen::resize(100, rc::gen::inRange('a', 'h')));
    std::string packed = Deflate(data, *rc::gen::inRange(0, 10));
    RC_ASSERT(testing::Must(Inflate(packed)) == data);
    const size_t place = *rc::gen::inRange<size_t>(0, packed.size());
    RC_ASSERT(ErrorNumber(Inflate(packed.substr(0, place)).status()) == EBADMSG);
    packed[place] = *rc::gen::arbitrary<char>();
    const int error = ErrorNumber(Inflate(packed).status());
    RC_ASSERT(error == 0 || error == EBADMSG);
  }));
}

TEST(Inflate64Test, ReadsAMatchLongerThanDeflateHas) {
  // A last, fixed block: 'a', code 285 with the extra bits 1000, distance 1, and the end.
  const std::string bits =
      "110"
      "10010001"
      "11000101"
      "0001011111000000"
      "00000"
      "0000000";
  std::string packed((bits.size() + 7) / 8, '\0');
  for (size_t i = 0; i < bits.size(); ++i)
    packed[i / 8] = static_cast<char>(packed[i / 8] | (bits[i] - '0') << i % 8);
  EXPECT_EQ(testing::Must(Inflate(packed)), std::string(1004, 'a'));
}

}  // namespace
}  // namespace kestrelfs::transfer
