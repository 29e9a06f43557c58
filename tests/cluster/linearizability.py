"""Checks a history of concurrent calls on one small directory against a sequential model.

The directory may hold the subdirectories "a" and "b", and each of the three the files "f" and "g".
A state is a frozen set of (path, value), where a subdirectory's value is its mode.
"""

import collections
import posixpath

Call = collections.namedtuple("Call", "start end name arguments outcome")
DIRECTORIES = ["a", "b"]
FILES = ["f", "a/f", "b/f", "a/g"]


def _children(tree, directory):
    return [path for path in tree if posixpath.dirname(path) == directory]


def _rename(tree, old, new):
    if _children(tree, new):
        return "ENOTEMPTY"
    for path in [old, *_children(tree, old)]:
        tree[new + path.removeprefix(old)] = tree.pop(path)
    return None


def step(state, name, arguments):
    """Gives a call's outcome, and the state after it. A peek is a read by another user."""
    if name == "snapshot":
        return state, state
    tree = dict(state)
    path, *rest = arguments
    parents = [posixpath.dirname(one) for one in (arguments if name == "rename" else [path])]
    if any(parent and parent not in tree for parent in parents):
        return "ENOENT", state
    if name == "peek" and tree.get(parents[0]) == 0o700:
        return "EACCES", state
    if name == "mkdir" and path in tree:
        return "EEXIST", state
    if name not in ("mkdir", "write") and path not in tree:
        return "ENOENT", state
    if name in ("read", "peek"):
        return tree[path], state
    outcome = None
    if name == "rename":
        outcome = _rename(tree, path, *rest)
    elif name in ("remove", "rmdir"):
        outcome = "ENOTEMPTY" if _children(tree, path) else None
        del tree[path]
    else:
        tree[path] = rest[0] if rest else 0o755
    return outcome, state if outcome else frozenset(tree.items())


def find_violation(histories):
    """Takes each client's calls, in order. Gives None, or the furthest that any order gets."""
    start = ((0,) * len(histories), frozenset())
    pending, seen, furthest = [start], {start}, start
    while pending:
        places, state = point = pending.pop()
        if sum(places) > sum(furthest[0]):
            furthest = point
        heads = {
            client: calls[place]
            for client, (calls, place) in enumerate(zip(histories, places, strict=True))
            if place < len(calls)
        }
        if not heads:
            return None
        first_end = min(call.end for call in heads.values())
        for client, call in heads.items():
            if call.start > first_end:
                continue
            outcome, after = step(state, call.name, call.arguments)
            following = ((*places[:client], places[client] + 1, *places[client + 1 :]), after)
            if outcome == call.outcome and following not in seen:
                seen.add(following)
                pending.append(following)
    places, state = furthest
    pairs = zip(histories, places, strict=True)
    context = sorted(call for calls, at in pairs for call in calls[max(at - 2, 0) : at + 1])
    return f"in {dict(state)}, nothing can follow; the last calls are {context}"
