"""A copy of a Dask array's graph that waits for a gate, so that its chunks can be made twice.

Dask's own ``bind`` copies only tasks of the old tuple style, and shares the others' results.
"""

import gc
import random
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from types import BuiltinMethodType, CellType, FunctionType, MethodType
from typing import Any

import numpy as np
from dask._task_spec import convert_legacy_graph
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef

SETTLED = "hssop-settled"  # starts the names of small results that are never worth making again
_SHUFFLED = "shuffle-barrier"  # what follows this in a peer-to-peer rechunk can be read only once
_GENERATORS = np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random
_HOLDERS = Task, DataNode, tuple, list, dict, partial, MethodType, BuiltinMethodType, CellType


def replayed(
    graph: HighLevelGraph, keys: Sequence[Hashable], gate: str, token: str
) -> tuple[HighLevelGraph, list[Hashable]]:
    """Return ``graph`` with layers that make ``keys`` again after its task ``gate``, and the new
    keys.
    """
    known = {key: name for name, layer in graph.layers.items() for key in layer.get_output_keys()}
    tasks = convert_legacy_graph(graph.cull(set(keys)).to_dict())
    copied = _worth_copying(tasks, keys)

    # A cluster holds back the tasks that start a graph only if they are many and share a name.
    first = {key for key in copied if not tasks[key].dependencies & copied.keys()}
    new: dict[Hashable, Hashable] = {
        key: (f"hssop-again-{token}" if key in first else f"{known[key]}-{token}", i)
        for i, key in enumerate(copied)
    }
    contents: dict[str, dict[Hashable, Any]] = {}
    needs: dict[str, set[str]] = {}
    for key in copied:
        task, name = tasks[key], known[key]
        if key in first:
            copy = Task(new[key], _after, TaskRef(gate), task)
        else:
            copy = task.substitute({k: new[k] for k in task.dependencies if k in new}, new[key])
        contents.setdefault(name, {})[new[key]] = copy
        needs.setdefault(name, {gate}).update(
            f"{known[k]}-{token}" if k in new else known[k] for k in task.dependencies if k in known
        )
    layers, dependencies = dict(graph.layers), dict(graph.dependencies)
    old = {copy: key for key, copy in new.items()}
    for name, content in contents.items():
        annotations = _for_copies(layers[name].annotations, {key: old[key] for key in content})
        layers[f"{name}-{token}"] = MaterializedLayer(content, annotations)
        dependencies[f"{name}-{token}"] = needs[name] - {f"{name}-{token}"}
    return HighLevelGraph(layers, dependencies), [new.get(key, key) for key in keys]


def _for_copies(
    annotations: Mapping[str, Any] | None, originals: dict[Hashable, Hashable]
) -> dict[str, Any] | None:
    """Return a layer's annotations, with any function of a key given the key that was copied."""
    if annotations is None:
        return None
    return {
        name: partial(_at_original, value, originals) if callable(value) else value
        for name, value in annotations.items()
    }


def _at_original(
    annotation: Callable[[Hashable], Any], originals: dict[Hashable, Hashable], key: Hashable
) -> Any:
    return annotation(originals.get(key, key))


def _worth_copying(tasks: dict[Hashable, Any], keys: Sequence[Hashable]) -> dict[Hashable, None]:
    """Return the tasks that ``keys`` need, back to results that stay in memory or cannot be
    remade.
    """
    found: dict[Hashable, None] = {}
    cleared: set[int] = set()
    stack = list(reversed(keys))
    while stack:
        key = stack.pop()
        task = tasks.get(key)  # None for what is persisted on a cluster
        if key in found or task is None or isinstance(task, DataNode) or _is(key, SETTLED):
            continue
        data = [tasks[k] for k in task.dependencies if isinstance(tasks.get(k), DataNode)]
        shuffled = any(_is(source, _SHUFFLED) for source in task.dependencies)
        if not (shuffled or _holds_generator([task, *data], cleared)):
            found[key] = None
            stack.extend(task.dependencies)
    return found


def _holds_generator(values: list[Any], cleared: set[int]) -> bool:
    """Return whether a task refers to a random generator, whose state its first run would advance.

    ``cleared`` collects the ids of the objects that refer to none. The attributes of objects are
    not searched, since every SciPy distribution has a generator among them.
    """
    seen = set()
    while values:
        value = values.pop()
        if isinstance(value, _GENERATORS):
            return True
        if id(value) in seen or id(value) in cleared:
            continue
        if isinstance(value, FunctionType):
            named = map(value.__globals__.get, value.__code__.co_names)
            values += [value.__closure__, value.__defaults__, value.__kwdefaults__]
            values += [item for item in named if isinstance(item, _GENERATORS)]
        elif isinstance(value, _HOLDERS):
            values += gc.get_referents(value)
        else:
            continue
        seen.add(id(value))
    cleared |= seen
    return False


def _is(key: Hashable, prefix: str) -> bool:
    return str(key[0] if isinstance(key, tuple) else key).startswith(prefix)


def _after(gate: None, value: Any) -> Any:
    return value
