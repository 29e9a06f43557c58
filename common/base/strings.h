#ifndef KESTRELFS_COMMON_BASE_STRINGS_H_
#define KESTRELFS_COMMON_BASE_STRINGS_H_

#include <cstdint>
#include <string>
#include <string_view>

#include "absl/strings/str_cat.h"

namespace kestrelfs {

// Debian builds Abseil with a string_view of its own; the project uses the standard one.
inline absl::string_view ToAbsl(std::string_view text) { return {text.data(), text.size()}; }
inline std::string_view FromAbsl(absl::string_view text) { return {text.data(), text.size()}; }

// absl::StrCat that also takes std::string_view.
template <typename... Pieces>
std::string Cat(const Pieces&... pieces) {
  auto adapt = []<typename Piece>(const Piece& piece) -> decltype(auto) {
    if constexpr (std::is_same_v<Piece, std::string_view>) {
      return ToAbsl(piece);
    } else {
      return piece;
    }
  };
  return absl::StrCat(adapt(pieces)...);
}

// Returns valid UTF-8 that is safe on a terminal and in a log line: control characters and stray
// bytes become \xNN, and a backslash is doubled.
std::string Printable(std::string_view bytes);

bool IsUtf8(std::string_view bytes);

// Printable(bytes) in single quotes. Past kMaxQuotedBytes, only the two ends and the length.
std::string Quote(std::string_view bytes);

// Such as "1.5 MiB".
std::string HumanBytes(uint64_t bytes);

}  // namespace kestrelfs

#endif  // KESTRELFS_COMMON_BASE_STRINGS_H_
