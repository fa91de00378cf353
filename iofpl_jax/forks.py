"""JAX's threads do not survive `fork`, so a child that computes would wait for them for ever."""

import os
import sys

from iofpl_jax.errors import InputError

_lost_threads = False


def _note_fork() -> None:
    global _lost_threads
    # JAX has no public way to ask this. Without an answer, merely having imported it must not count.
    is_running = getattr(sys.modules.get("jax._src.xla_bridge"), "backends_are_initialized", bool)
    _lost_threads = is_running()


def refuse_after_fork() -> None:
    if _lost_threads:
        raise InputError(
            "This process was forked after JAX had started, and JAX would hang in it. Start workers with "
            "multiprocessing.get_context('spawn'), or a PyTorch DataLoader with multiprocessing_context='spawn'."
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
