"""A lock around the operations that read and advance a variable, which holds inside graphs too."""

from __future__ import annotations

import tensorflow as tf

from ... import _threads
from .. import Tensor
from ..contract import Branch
from .graphs import graph_or_xla
from .unstable import is_exporting, is_fusing, is_vectorising


def exclusively(advance: Branch) -> list[Tensor]:
    if tf.executing_eagerly():
        with _threads.state_lock():
            return advance()
    # XLA holds a function's variables while it runs. Replicas and exports take no branches here.
    if is_fusing() or is_exporting() or tf.distribute.has_strategy() or is_vectorising():
        return advance()

    def under_mutex() -> list[Tensor]:
        # `tf.CriticalSection` would hold a resource that no saved model can track.
        with tf.device("CPU:0"):
            lock = tf.raw_ops.MutexLock(mutex=tf.raw_ops.MutexV2(shared_name="cdp_channel_state"))
        graph = tf.compat.v1.get_default_graph()
        known = len(graph.get_operations())
        with tf.control_dependencies([lock]):
            results = advance()
        with tf.control_dependencies(graph.get_operations()[known:]), tf.device("CPU:0"):
            released = tf.raw_ops.ConsumeMutexLock(mutex_lock=lock)
        with tf.control_dependencies([released]):
            return [tf.identity(x) for x in results]

    # This function may still be called under XLA, which has no mutex.
    return [tf.stop_gradient(x) for x in graph_or_xla(under_mutex, advance)]
