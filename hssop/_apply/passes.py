"""The Dask graph of two passes over an array, which holds only a few chunks at a time."""

import operator
import uuid
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
from dask.array.core import Array
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from hssop._apply.replay import SETTLED, replayed

_FAN_IN = 4  # as in Dask's reductions


class Stages(NamedTuple):
    """Each also takes a shared object, first. ``up`` and ``down`` have one function to a chunk."""

    up: list[Callable[[Any, Any], Any]]  # from a chunk to its message
    top: Callable[[Any, list[Any]], list[Any]]  # from all the messages to a reply for each
    down: list[Callable[[Any, Any, Any], Any]]  # from a chunk, made again, and its reply


def two_passes(x: Any, dtype: Any, shared: object, stages: Stages) -> Any:
    """A lazy array with the chunks of ``x``. Its blocks of columns are independent."""
    if not isinstance(graph := x.__dask_graph__(), HighLevelGraph):
        raise NotImplementedError(
            "hssop does not support Dask's experimental array-expr mode; set Dask's option "
            "array.query-planning to False before dask.array is imported"
        )
    token = uuid.uuid4().hex
    held, ups, tops, downs = (f"hssop-{name}-{token}" for name in ("operator", "up", "top", "down"))
    replies, gate = f"{SETTLED}-reply-{token}", f"{SETTLED}-gate-{token}"
    blocks, keys = list(np.ndindex(x.numblocks)), list(flatten(x.__dask_keys__()))

    first = {held: DataNode(held, shared)}
    for (i, *j), key in zip(blocks, keys, strict=True):
        _add(first, (ups, i, *j), stages.up[i], held, key)
        _add(first, (replies, i, *j), operator.itemgetter(i), (tops, 0, *j))
    for j in map(list, np.ndindex(x.numblocks[1:])):
        messages = _gather(first, [(ups, i, *j) for i in range(x.numblocks[0])], token)
        _add(first, (tops, 0, *j), stages.top, held, messages)
    # With every reply ready beforehand, a chunk that is made again can be used up at once.
    _add(first, gate, _nothing, *((replies, *index) for index in blocks))
    graph = HighLevelGraph(
        {**graph.layers, gate: first}, {**graph.dependencies, gate: set(x.__dask_layers__())}
    )
    graph, again = replayed(graph, keys, gate, token)

    second: dict[Any, Any] = {}
    for (i, *j), key in zip(blocks, again, strict=True):
        _add(second, (downs, i, *j), stages.down[i], held, key, (replies, i, *j))
    needs = {name for name in graph.layers if name.endswith(token)} | set(x.__dask_layers__())
    graph = HighLevelGraph({**graph.layers, downs: second}, {**graph.dependencies, downs: needs})
    return Array(graph, downs, x.chunks, meta=np.empty((0,) * x.ndim, dtype))


def _add(tasks: dict[Any, Any], key: Hashable, function: Callable[..., Any], *inputs: Any) -> None:
    tasks[key] = Task(key, function, *map(TaskRef, inputs))


def _gather(tasks: dict[Any, Any], keys: list[Any], token: str) -> Hashable:
    """Add a tree of tasks that lists the results of ``keys``, and return its root.

    One flat task would let Dask take the chunks in any order, and hold what neighbours share.
    """
    join: Callable[..., list[Any]] = _listed
    while join is _listed or len(keys) > 1:
        groups = [keys[i : i + _FAN_IN] for i in range(0, len(keys), _FAN_IN)]
        keys = [(f"hssop-gather-{token}", len(tasks) + i) for i in range(len(groups))]
        for key, group in zip(keys, groups, strict=True):
            _add(tasks, key, join, *group)
        join = _joined
    root: Hashable = keys[0]
    return root


def _listed(*items: Any) -> list[Any]:
    return list(items)


def _joined(*lists: list[Any]) -> list[Any]:
    return [item for items in lists for item in items]


def _nothing(*results: Any) -> None:
    pass
