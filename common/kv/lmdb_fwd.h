#ifndef KESTRELFS_KV_LMDB_FWD_H_
#define KESTRELFS_KV_LMDB_FWD_H_

struct MDB_env;
struct MDB_txn;

#endif  // KESTRELFS_KV_LMDB_FWD_H_
