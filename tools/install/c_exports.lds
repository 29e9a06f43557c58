KESTRELFS_C_0 {
  global: kestrelfs_*;
  local: *;
};
