#ifndef KESTRELFS_COMMON_S3_XML_H_
#define KESTRELFS_COMMON_S3_XML_H_

#include <string>
#include <string_view>
#include <vector>

#include "common/base/strings.h"

namespace kestrelfs::s3 {

// Writes a document in which text stays text. A parser would turn a bare carriage return into a
// line feed, so all control characters become references, as in S3's own replies. It borrows each
// element's name until that is closed. Not thread-safe.
class XmlWriter {
 public:
  explicit XmlWriter(const char* root, bool in_namespace = true)
      : text_(Cat(kDeclaration, "<", root,
                  in_namespace ? R"( xmlns="http://s3.amazonaws.com/doc/2006-03-01/">)" : ">")),
        open_{root} {}

  static constexpr std::string_view kDeclaration = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";

  XmlWriter& Open(const char* name) {
    absl::StrAppend(&text_, "<", open_.emplace_back(name), ">");
    return *this;
  }
  XmlWriter& Close() {
    absl::StrAppend(&text_, "</", open_.back(), ">");
    open_.pop_back();
    return *this;
  }
  // Bytes that are not UTF-8 are shown as \xNN.
  XmlWriter& Add(const char* name, std::string_view value) {
    if (!IsUtf8(value)) return Add(name, Printable(value));
    Open(name);
    for (const unsigned char c : value) {
      if (c == '<' || c == '>' || c == '&') {
        text_ += c == '<' ? "&lt;" : c == '>' ? "&gt;" : "&amp;";
      } else if (c < ' ') {
        absl::StrAppend(&text_, "&#", int{c}, ";");
      } else {
        text_ += static_cast<char>(c);
      }
    }
    return Close();
  }
  XmlWriter& Add(const char* name, uint64_t value) { return Add(name, Cat(value)); }

  std::string Finish() {
    while (!open_.empty()) Close();
    return std::move(text_);
  }

 private:
  std::string text_;
  std::vector<const char*> open_;
};

}  // namespace kestrelfs::s3

#endif  // KESTRELFS_COMMON_S3_XML_H_
