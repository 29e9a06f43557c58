// The linker puts these in place of two functions, to make a `kestrelfs` that has the bug which
// PLANTED_BUG names. The fault run must catch each.

#include <cstdlib>

#include "common/kv/receipts.h"
#include "common/rules/directory_cache.h"

namespace kestrelfs {

bool IsPlanted(std::string_view bug) {
  const char* const chosen = std::getenv("PLANTED_BUG");
  return chosen != nullptr && chosen == bug;
}

void RealErase(DirectoryCache* cache,
               KeyView key) asm("__real__ZN9kestrelfs14DirectoryCache5EraseENS_7KeyViewE");
void Erase(DirectoryCache* cache,
           KeyView key) asm("__wrap__ZN9kestrelfs14DirectoryCache5EraseENS_7KeyViewE");

void Erase(DirectoryCache* cache, KeyView key) {
  if (!IsPlanted("no-invalidation")) RealErase(cache, key);
}

absl::Status RealRecall(kv::Receipts* receipts, const v1::RequestId& id, v1::Result& result) asm(
    "__real__ZN9kestrelfs2kv8Receipts6RecallERKNS_2v19RequestIdERNS2_6ResultE");
absl::Status Recall(kv::Receipts* receipts, const v1::RequestId& id, v1::Result& result) asm(
    "__wrap__ZN9kestrelfs2kv8Receipts6RecallERKNS_2v19RequestIdERNS2_6ResultE");

// A change whose answer was lost is then made twice.
absl::Status Recall(kv::Receipts* receipts, const v1::RequestId& id, v1::Result& result) {
  if (!IsPlanted("no-receipts")) return RealRecall(receipts, id, result);
  result.set_error(ECANCELED);
  return absl::OkStatus();
}

}  // namespace kestrelfs
