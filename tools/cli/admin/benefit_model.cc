#include "tools/cli/admin/benefit_model.h"

#include <cerrno>
#include <utility>

#include "common/base/limits.h"
#include "common/base/local_file.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/security/key_files.h"
#include "tools/balance/benefit_model.h"

namespace kestrelfs::cli {

absl::StatusOr<BenefitModel> LoadBenefitModel(const std::string& path) {
  const std::string file =
      path.empty() ? Cat(security::SettingsFolder(), "/balance-model.json") : path;
  absl::StatusOr<std::string> text = ReadSmallFile(file, 64 * kMiB);
  if (ErrorNumber(text.status()) == ENOENT)
    return Error(ENOENT, Cat("there is no model at ", Quote(file),
                             "; train one with 'python -m kestrelfs.learn TRACE...'"));
  KFS_RETURN_IF_ERROR(text.status());
  absl::StatusOr<BenefitPredictor> predictor = libfs::ParseBenefitModel(*text);
  KFS_RETURN_IF_ERROR(Annotate(predictor.status(), Quote(file)));
  return BenefitModel{*std::move(text), *std::move(predictor)};
}

}  // namespace kestrelfs::cli
