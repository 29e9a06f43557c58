#include "common/base/strings.h"

#include <array>

#include "absl/strings/str_format.h"
#include "common/base/limits.h"

namespace kestrelfs {

namespace {

// The length of the UTF-8 character that starts `bytes`, or 0.
size_t CharacterLength(std::string_view bytes) {
  const auto lead = static_cast<uint8_t>(bytes[0]);
  if (lead < 0x80) return 1;
  if (lead < 0xc2 || lead > 0xf4) return 0;
  const size_t length = lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4;
  if (bytes.size() < length) return 0;
  uint32_t code = lead & (0x7fU >> length);
  for (size_t i = 1; i < length; ++i) {
    const auto next = static_cast<uint8_t>(bytes[i]);
    if ((next & 0xc0) != 0x80) return 0;
    code = code << 6 | (next & 0x3f);
  }
  constexpr std::array<uint32_t, 3> kFloor = {0x80, 0x800, 0x10000};
  const bool surrogate = code >= 0xd800 && code < 0xe000;
  return code >= kFloor[length - 2] && code <= 0x10ffff && !surrogate ? length : 0;
}

// The same, but 0 for a control character.
size_t PrintableLength(std::string_view bytes) {
  const size_t length = CharacterLength(bytes);
  const std::string_view character = bytes.substr(0, length);
  return character < " " || (character >= "\x7f" && character < "\xc2\xa0") ? 0 : length;
}

}  // namespace

bool IsUtf8(std::string_view bytes) {
  for (size_t length = 0; !bytes.empty(); bytes.remove_prefix(length)) {
    length = CharacterLength(bytes);
    if (length == 0) return false;
  }
  return true;
}

std::string Printable(std::string_view bytes) {
  std::string text;
  while (!bytes.empty()) {
    const size_t length = PrintableLength(bytes);
    if (length == 0) {
      absl::StrAppendFormat(&text, "\\x%02x", static_cast<uint8_t>(bytes[0]));
    } else {
      if (bytes[0] == '\\') text += '\\';
      text += bytes.substr(0, length);
    }
    bytes.remove_prefix(length == 0 ? 1 : length);
  }
  return text;
}

std::string Quote(std::string_view bytes) {
  if (bytes.size() <= kMaxQuotedBytes) return Cat("'", Printable(bytes), "'");
  constexpr size_t kEndBytes = 100;
  return Cat("'", Printable(bytes.substr(0, kEndBytes)), "...",
             Printable(bytes.substr(bytes.size() - kEndBytes)), "' (", bytes.size(), " bytes)");
}

std::string HumanBytes(uint64_t bytes) {
  if (bytes < 1024) return Cat(bytes, " B");
  constexpr std::array kUnits = {"KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
  double value = static_cast<double>(bytes) / 1024;
  size_t unit = 0;
  for (; value >= 1024; value /= 1024) ++unit;
  return absl::StrFormat("%.1f %s", value, kUnits[unit]);
}

}  // namespace kestrelfs
