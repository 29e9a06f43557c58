// CLI11 would read the path "[a,b]" as the two paths a and b, and mishandles "--" after a first
// path. A leading NUL, which no real argument can have, makes it take a word as it is.
#include "tools/cli/parser/words.h"

#include <algorithm>
#include <utility>

#include "common/base/strings.h"

namespace kestrelfs::cli {

namespace {

std::string Escaped(std::string_view word) { return Cat(std::string(1, '\0'), word); }

void Unescape(std::string& word) {
  if (word.starts_with('\0')) word.erase(0, 1);
}

// Takes one of find's options as find(1) spells it, and gives how many words that was, or 0.
size_t TakeFindOption(std::span<char*> rest, std::vector<std::string>& words) {
  const std::string_view first = rest[0];
  if (first == "-maxdepth" || first == "-mindepth" || first == "-print0") {
    words.push_back(Cat("-", first));
    return 1;
  }
  if (first == "-print") return 1;
  const size_t inverted = first == "!" || first == "-not" ? 1 : 0;
  for (const FindTestSpec& test : kFindTests) {
    if (rest.size() < inverted + 2 ||
        (rest[inverted] != Cat("-", test.name) && rest[inverted] != Cat("--", test.name)))
      continue;
    words.push_back(Cat(inverted == 1 ? "--not-" : "--", test.name));
    words.push_back(Escaped(rest[inverted + 1]));
    return inverted + 2;
  }
  return 0;
}

// Such as the "-w" of chmod.
bool IsModeWithDash(std::string_view word) {
  return word.size() > 1 && word[0] == '-' &&
         std::string_view("rwxXst").find(word[1]) != std::string_view::npos;
}

}  // namespace

CLI::App* CommandNamed(CLI::App& parent, const std::string& name) {
  const auto found = parent.get_subcommands([&](CLI::App* one) { return one->get_name() == name; });
  return found.empty() ? nullptr : found.front();
}

std::vector<std::string> EscapeWords(CLI::App& app, std::span<char*> arguments) {
  std::vector<std::string> words;
  // This is how mount(8) calls it for an fstab entry: the address, the mount point and the options.
  if (arguments.size() > 1 && std::string_view(arguments[0]).starts_with("kestrelfs://"))
    words = {"mount", "--addr"};
  bool literal = false;
  std::string command;
  for (size_t i = 0; i < arguments.size(); ++i) {
    const std::string word = arguments[i];
    if (word == "--" && !std::exchange(literal, true)) continue;
    if (command == "find" && !literal) {
      const size_t taken = TakeFindOption(arguments.subspan(i), words);
      i += std::max<size_t>(taken, 1) - 1;
      if (taken > 0) continue;
    }
    const bool escape = literal || (word.starts_with('[') && word.ends_with(']')) ||
                        (command == "chmod" && IsModeWithDash(word));
    words.push_back(escape ? Escaped(word) : word);
    if (command.empty() && CommandNamed(app, word) != nullptr) command = word;
  }
  return {words.rbegin(), words.rend()};
}

void UnescapeWords(Arguments& arguments) {
  std::ranges::for_each(arguments.paths, Unescape);
  for (auto& [name, values] : arguments.tests) std::ranges::for_each(values, Unescape);
  for (std::string* word : {&arguments.destination, &arguments.grow_from, &arguments.change})
    Unescape(*word);
}

}  // namespace kestrelfs::cli
