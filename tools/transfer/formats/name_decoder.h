#ifndef KESTRELFS_TOOLS_TRANSFER_FORMATS_NAME_DECODER_H_
#define KESTRELFS_TOOLS_TRANSFER_FORMATS_NAME_DECODER_H_

#include <iconv.h>

#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"

namespace kestrelfs::transfer {

// Turns an archive's names into the bytes to store, whatever the locale. Import owns it, and lends
// it to the archive's source. It is for one thread.
class NameDecoder {
 public:
  // With an empty `encoding`, names stay as they are.
  static absl::StatusOr<std::unique_ptr<NameDecoder>> Make(const std::string& encoding);
  NameDecoder(const NameDecoder&) = delete;
  NameDecoder& operator=(const NameDecoder&) = delete;
  ~NameDecoder();

  // EILSEQ for a name that is not in the encoding.
  absl::StatusOr<std::string> Decode(std::string name);

  // The first name that was kept although it is not UTF-8.
  const std::string& first_foreign() const { return first_foreign_; }

 private:
  NameDecoder() = default;

  std::string encoding_;
  std::optional<iconv_t> converter_;
  std::string first_foreign_;
};

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_FORMATS_NAME_DECODER_H_
