#include "tools/transfer/formats/name_decoder.h"

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::transfer {

absl::StatusOr<std::unique_ptr<NameDecoder>> NameDecoder::Make(const std::string& encoding) {
  std::unique_ptr<NameDecoder> decoder(new NameDecoder);
  if (encoding.empty()) return decoder;
  iconv_t converter = iconv_open("UTF-8", encoding.c_str());
  if (reinterpret_cast<intptr_t>(converter) == -1)
    return Error(EINVAL, Cat("unknown encoding ", Quote(encoding), "; 'iconv -l' lists them"));
  decoder->encoding_ = encoding;
  decoder->converter_ = converter;
  return decoder;
}

NameDecoder::~NameDecoder() {
  if (converter_) iconv_close(*converter_);
}

absl::StatusOr<std::string> NameDecoder::Decode(std::string name) {
  if (name.size() >= kMaxPathBytes) return name;  // The import refuses it, for its length.
  if (!converter_) {
    if (first_foreign_.empty() && !IsUtf8(name)) first_foreign_ = name;
    return name;
  }
  std::string converted(4 * name.size() + 4, '\0');
  char* from = name.data();
  char* to = converted.data();
  size_t unread = name.size();
  size_t room = converted.size();
  // The second call flushes a letter that was waiting for an accent.
  if (iconv(*converter_, &from, &unread, &to, &room) == SIZE_MAX ||
      iconv(*converter_, nullptr, nullptr, &to, &room) == SIZE_MAX) {
    return Error(EILSEQ, Cat("the name ", Quote(name), " is not in ", Printable(encoding_)));
  }
  converted.resize(converted.size() - room);
  return converted;
}

}  // namespace kestrelfs::transfer
