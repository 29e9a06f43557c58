#include "store/bucket/pack.h"

#include <algorithm>

#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::store {

namespace {

constexpr std::string_view kPackMagic = "KFSPACKS";
constexpr uint32_t kPackFormat = 1;
constexpr size_t kPackFixedBytes = kPackMagic.size() + 12;
constexpr std::string_view kPackFolder = "packs/";

}  // namespace

std::string PackKeyOf(const PackName& name) {
  return Cat(kPackFolder, absl::BytesToHexString(name));
}

PackName PackNameOf(std::string_view key) {
  const std::string_view digits = key.substr(std::min(key.size(), kPackFolder.size()));
  const bool plain = digits.size() == 32 && std::ranges::all_of(digits, absl::ascii_isxdigit);
  return plain ? absl::HexStringToBytes(ToAbsl(digits)) : "";
}

std::string PackHead::Encode(const PackName& name) {
  const std::string body = table.SerializeAsString();
  std::string bytes(kPackMagic);
  for (const uint32_t field :
       {kPackFormat, static_cast<uint32_t>(body.size()), Crc32c(body, Crc32c(name))})
    AppendU32(bytes, field);
  size = bytes.size() + body.size();
  return bytes + body;
}

absl::Status PackHead::Parse(const PackName& name, std::string_view bytes) {
  if (!bytes.starts_with(kPackMagic)) return Error(EBADMSG, "it is damaged");
  Decoder in(bytes.substr(kPackMagic.size()));
  const uint32_t format = in.U32();
  if (format > kPackFormat)
    return Error(ENOTSUP, Cat("it has format ", format, ", and this KestrelFS reads up to format ",
                              kPackFormat, "; upgrade KestrelFS"));
  const size_t length = in.U32();
  const uint32_t crc = in.U32();
  size = kPackFixedBytes + length;
  if (length <= kMaxMessageBytes && size > bytes.size()) return Error(ERANGE, "it ends too soon");
  const std::string_view body = in.rest().substr(0, length);
  auto is_sound = [](const v1::PackTable::Blob& blob) {
    return blob.id().size() == 16 && blob.size() <= kMaxBlobBytes;
  };
  const bool whole = format > 0 && crc == Crc32c(body, Crc32c(name)) &&
                     table.ParseFromArray(body.data(), static_cast<int>(body.size())) &&
                     std::ranges::all_of(table.blobs(), is_sound);
  return whole ? absl::OkStatus() : Error(EBADMSG, "its table is damaged");
}

absl::StatusOr<PackHead> ReadPackHead(s3::ObjectStore& store, const PackName& name) {
  PackHead head{.size = 64 * kKiB};
  absl::Status status = Error(ERANGE);
  for (int tries = 0; tries < 2 && ErrorNumber(status) == ERANGE; ++tries) {
    KFS_ASSIGN_OR_RETURN(const std::string bytes, store.Get(PackKeyOf(name), 0, head.size));
    status = head.Parse(name, bytes);
  }
  if (ErrorNumber(status) == ERANGE) status = Error(EBADMSG, "it ends too soon");
  KFS_RETURN_IF_ERROR(Annotate(status, Quote(store.UrlOf(PackKeyOf(name)))));
  return head;
}

}  // namespace kestrelfs::store
