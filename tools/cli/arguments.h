#ifndef KESTRELFS_TOOLS_CLI_ARGUMENTS_H_
#define KESTRELFS_TOOLS_CLI_ARGUMENTS_H_

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <vector>

namespace kestrelfs::cli {

// The command line, as parsed. Each command reads the fields that it has options for.
struct Arguments {
  std::vector<std::string> paths;
  std::string destination;

  std::string address;
  std::string token_file;
  std::string tls_ca;
  double timeout_seconds = 30;

  bool no_glob = false;
  bool has_patterns = false;  // Some of the paths were, before they were replaced by their matches.
  std::string change;         // chmod's mode, or chown's owner.
  bool symbolic = false;
  bool no_dereference = false;
  bool directories_only = false;
  bool null_ended = false;
  std::optional<uint32_t> max_depth;
  uint32_t min_depth = 0;
  // find's, by their names, before which "not-" turns one round.
  std::map<std::string, std::vector<std::string>> tests;

  bool json = false;
  bool recursive = false;
  bool force = false;
  bool parents = false;
  bool long_listing = false;
  bool follow = false;
  bool quick = false;
  bool compare = false;
  bool extract = false;
  bool link = false;
  size_t jobs = 0;
  std::string encoding;
  std::optional<bool> progress;
  std::optional<uint32_t> group;

  std::string listen = "127.0.0.1:7410";
  std::optional<uint32_t> mnodes;
  size_t directory_cache_mib = 0;
  double reclaim_seconds = 0;
  int parent_pid = 0;
  bool no_merging = false;
  bool no_prefix_cache = false;
  bool exclusive_parents = false;
  bool insecure = false;
  std::string tls;
  std::string metrics;
  size_t memory_mib = 0;
  size_t max_clients = 0;
  bool new_key = false;
  double balance_seconds = 0;
  double settle_seconds = 0;
  std::string advertise;
  std::vector<std::string> disks;
  std::optional<std::string> recover;  // The volume's id, or empty for the bucket's only one.

  std::string cluster_file;
  std::string node_listen;
  uint16_t port = 7410;
  std::optional<uint32_t> cluster_replicas;
  std::optional<uint32_t> cluster_copies;
  bool targets = false;
  std::map<std::string, std::string> role_options;  // That `node` passes on, by their names.

  std::string etcd;
  std::string cluster = "default";
  std::string grow_from;
  std::string host;
  uint32_t replicas = 3;
  uint32_t copies = 3;
  double lease_seconds = 0;
  double rebuild_seconds = 0;
  size_t history_mib = 0;
  size_t scrub_mib = 0;
  std::string storage;
  uint64_t cache_bytes = 0;
  std::string node_cache_dir;
  uint64_t node_cache_bytes = 0;
  bool verify = false;
  bool remove_source = false;
  bool mirror = false;
  double mover_lease_seconds = 10;
  bool learner = false;
  int busy_percent = 0;
  std::string gateway_listen = "127.0.0.1:7480";
  std::string keys_file;
  double upload_expiry_seconds = 7 * 86400;
  bool no_statistics = false;
  std::string policy;
  std::string auto_policy;
  std::string model;
  bool reset = false;
  size_t top = 10;
  std::optional<double> record_seconds;
  uint64_t skip = 0;
  std::optional<double> epsilon;
  bool dry_run = false;
  bool wait = true;

  bool watch = false;
  double interval_seconds = 1;
  std::optional<uint64_t> count;
  bool repair = false;
  double grace_seconds = 600;

  std::optional<uint32_t> uid;
  std::optional<uint32_t> gid;
  std::vector<uint32_t> groups;
  bool admin = false;
  bool read_only = false;
  std::optional<double> lifetime_seconds;
  uint64_t calls_per_second = 0;
  std::optional<uint64_t> bytes_per_second;
  std::vector<std::string> hosts;
  int days = 3650;
  std::optional<uint64_t> max_bytes;
  std::optional<uint64_t> max_files;

  std::optional<double> every_seconds;
  std::optional<uint32_t> keep;
  bool off = false;
  bool list = false;
  uint64_t number = 0;

  bool foreground = false;
  bool shortcut = false;
  std::vector<std::string> mount_options;

  uint64_t files = 10'000;
  uint64_t file_kib = 112;
  size_t threads = 16;
  size_t batch = 128;
  size_t batch_threads = 2;
};

}  // namespace kestrelfs::cli

#endif  // KESTRELFS_TOOLS_CLI_ARGUMENTS_H_
