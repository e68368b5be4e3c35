"""Independent seeds for each use of randomness, so that no result depends on what ran before it."""

import hashlib


def derive_seed(*path: int | str) -> int:
    """A 32-bit seed that depends on every part of `path`, such as (seed, "folds", round)."""
    digest = hashlib.blake2b("/".join(map(str, path)).encode(), digest_size=4).digest()
    return int.from_bytes(digest, "little")
