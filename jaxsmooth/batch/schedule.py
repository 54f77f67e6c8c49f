"""Works through groups of trials chunk by chunk, within a memory budget."""

import dataclasses
import functools
import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxsmooth.batch import gaussian, kernels
from jaxsmooth.batch.mapping import Stacked, map_stacked, member, place
from jaxsmooth.batch.result import Part
from jaxsmooth.batch.trials import Group
from jaxsmooth.kalman import Scan
from jaxsmooth.model.data import cast
from jaxsmooth.model.lowering import lower
from jaxsmooth.model.problem import Problem
from jaxsmooth.solvers import dispatch, memory
from jaxsmooth.solvers.options import Solver
from jaxsmooth.solvers.solution import Iterate, Solution, Status

# On a CPU, a chunk larger than a core's cache is slower for each trial, and a smaller one pays
# more for the overhead of each operation.
_CPU_CHUNK_BYTES = 3e6
_FEWEST_LANES = 128
# A chunk's inputs, outputs and temporaries, over the estimate of a solve's footprint.
_MARGIN = 2

Rows = np.ndarray | slice


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclasses.dataclass
class Scheduler:
    """Solves groups into `parts`, where each chunk is safe from the moment it finishes.

    `budget` is the bytes that the chunks in flight may take on each device; if not `strict`, a
    single trial may exceed it. `finished` is told how many trials each chunk has settled.
    """

    solver: Solver | None
    scan: Scan
    mesh: Mesh | None
    budget: float
    strict: bool
    init: Sequence[Solution] | None
    finished: Callable[[int], Any]
    parts: list[Part]

    def __post_init__(self) -> None:
        device = memory.default_device() if self.mesh is None else self.mesh.devices.flat[0]
        self.on_cpu = device.platform == "cpu"
        self.sizes: dict[int, int] = {}
        self.devices = 1 if self.mesh is None else self.mesh.size
        # On an accelerator, one chunk is copied while the next runs. Sharded calls hold
        # collectives, which every host must make in the same order.
        self.workers = 1 if self.mesh is not None else _cores() if self.on_cpu else 2

    def solve(self, group: Group, rows: np.ndarray, alike: int) -> None:
        """Solve `rows` of `group`. The whole batch has `alike` trials of this shape to store."""
        problem = _lowered.eval_shape(*member((group.model, group.data, group.steps), 0))
        solver = cast(self.solver, problem.dtype)
        size = memory.footprint(problem, solver or dispatch.choose(problem))
        self._refuse_if_too_large(problem, size, alike)
        in_lanes = self.on_cpu and self.scan != "parallel" and len(rows) > 1
        if in_lanes and gaussian.applies(group, problem, solver):
            rows = self._shared_gaussian(group, rows, solver, size)
        if not len(rows):
            return

        def arguments(rows: Rows) -> Any:
            own = map_stacked(lambda a: a[rows], (group.model, group.data, group.steps))
            return *own, solver, self._starts(group, rows, problem.dtype)

        kernel = kernels.jitted(kernels.any_model, self.on_cpu, scan=self.scan, mesh=self.mesh)
        chunk, workers = self._layout(size.total, len(rows), 1)
        run = self._prepare(kernel, arguments, np.asarray, group, chunk, workers)
        while len(rows):  # slow trials are set aside, and later solved in each other's company
            rows = run(rows)

    def _shared_gaussian(
        self, group: Group, rows: np.ndarray, solver: Solver | None, size: memory.Footprint
    ) -> np.ndarray:
        observed = {name: data.observed for name, data in group.data.items()}
        values = {name: data.values for name, data in group.data.items()}
        make = kernels.jitted(gaussian.make_plan, self.on_cpu)
        plan = make(*place((group.model, observed, group.steps, solver), self.mesh))
        kernel = kernels.jitted(kernels.shared_gaussian, self.on_cpu, mesh=self.mesh)

        def arguments(rows: Rows) -> Any:
            return plan, map_stacked(lambda a: a[rows], values)

        chunk, workers = self._layout(size.rest, len(rows), _FEWEST_LANES)
        return self._prepare(kernel, arguments, kernels.from_lanes, group, chunk, workers)(rows)

    def _layout(self, each: int, count: int, fewest: int) -> tuple[int, int]:
        """How many trials of `each` bytes make a chunk, and how many chunks may be in flight."""
        room = max(int(self.budget // (_MARGIN * each)), 1)
        workers = min(self.workers, room)
        size = room // workers
        if self.on_cpu:
            size = min(size, max(int(_CPU_CHUNK_BYTES // each), fewest))
        # Powers of two, so that batches of similar sizes share their compilation. The few trials
        # at the end of a long input keep the size that is already compiled.
        share = -(-count // self.devices)
        size = min(1 << size.bit_length() - 1, 1 << (share - 1).bit_length())
        self.sizes[each] = max(size, self.sizes.get(each, 1))
        return self.devices * self.sizes[each], workers

    def _prepare(
        self,
        kernel: Any,
        arguments: Callable[[Rows], Any],
        fetch: Callable[[Any], np.ndarray],
        group: Group,
        chunk: int,
        workers: int,
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Compile `kernel`, and return a function that runs it on rows and names those left over."""
        compiled = kernel.lower(*place(arguments(np.zeros(chunk, int)), self.mesh)).compile()

        def room(output: jax.ShapeDtypeStruct) -> np.ndarray:
            shape = fetch(np.broadcast_to(False, output.shape)).shape
            return np.empty((len(group.indices), *shape[1:]), output.dtype)

        store = jax.tree.map(room, compiled.out_info)
        store.status[:] = Status.INTERRUPTED
        self.parts.append(Part(group.indices, group.lengths, store))
        x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

        def one_chunk(rows: np.ndarray) -> int:
            whole = len(rows) == chunk == rows[-1] - rows[0] + 1
            where = slice(rows[0], rows[-1] + 1) if whole else rows
            with jax.enable_x64(x64):  # a setting made in a `with` block does not reach a thread
                solved = compiled(
                    *place(arguments(where if whole else np.resize(rows, chunk)), self.mesh)
                )
            for kept, new in zip(*map(jax.tree.leaves, (store, solved)), strict=True):
                if kept is not store.status:
                    kept[where] = fetch(new)[: len(rows)]
            store.status[where] = status = fetch(solved.status)[: len(rows)]
            return int(np.count_nonzero(status != Status.INTERRUPTED))

        def run(rows: np.ndarray) -> np.ndarray:
            pool, waiting = ThreadPoolExecutor(workers), deque[Future[int]]()
            try:
                for first in range(0, len(rows), chunk):
                    waiting.append(pool.submit(one_chunk, rows[first : first + chunk]))
                    if len(waiting) > 16 * workers:
                        self.finished(waiting.popleft().result())
                for future in waiting:
                    self.finished(future.result())
            finally:
                pool.shutdown(wait=False, cancel_futures=True)
            return rows[store.status[rows] == Status.INTERRUPTED]

        return run

    def _starts(self, group: Group, rows: Rows, dtype: np.dtype) -> Stacked | None:
        """The warm starts of `rows`, padded and stacked."""
        if self.init is None:
            return None
        starts = []
        for index, length in zip(group.indices[rows], group.lengths[rows], strict=True):
            if index >= len(self.init):
                raise ValueError(f"init has {len(self.init)} solutions, but there are more trials.")
            solution = self.init[index]
            if (found := len(solution.states)) != length:
                raise ValueError(f"init[{index}] has {found} steps, but the trial has {length}.")
            starts.append(_padded_start(solution._iterate, group.length))
        try:
            return Stacked(cast(jax.tree.map(lambda *a: np.stack(a), *starts), dtype))
        except ValueError:
            raise ValueError("The solutions in init must come from one kind of model.") from None

    def _refuse_if_too_large(self, problem: Problem, size: memory.Footprint, alike: int) -> None:
        if self.mesh is None:
            memory.refuse_if_too_large(problem, self.solver or dispatch.choose(problem))
        if self.strict and size.total > self.budget:
            raise MemoryError(
                f"One trial of {problem.length:,} steps needs about "
                f"{memory.size_in_words(size.total)}, but the budget leaves it "
                f"{memory.size_in_words(self.budget)}. Raise memory, or use shorter trials."
            )
        noises = problem.chain.noise_gain.shape[-1]
        width = problem.visible + noises * (2 if problem.others else 1)
        width += sum(term.size for term in problem.others)
        stored = alike * problem.length * width * problem.dtype.itemsize
        if stored > (available := memory.host_bytes()):
            raise MemoryError(
                f"The solutions of {alike:,} trials of {problem.length:,} steps need about "
                f"{memory.size_in_words(stored)}, but this machine has "
                f"{memory.size_in_words(available)}. Pass at most "
                f"{max(int(alike * available / stored / 2), 1):,} trials at a time, and save what "
                "you need from each result."
            )


_lowered = jax.jit(lower)


def _padded_start(iterate: Iterate, length: int) -> Iterate:
    path, duals, rho, _ = iterate
    pad = functools.partial(_pad, length)
    path = path._replace(states=pad(path.states), innovations=pad(path.innovations))
    # One ρ for each step, so that those of short and long trials stack; the solver reduces it.
    rho = {name: pad(a, "edge") for name, a in rho.items()}
    return Iterate(path, jax.tree.map(pad, duals), rho)


def _pad(length: int, a: Any, mode: Any = "constant") -> Any:
    return np.pad(a, ((0, length - len(a)), (0, 0)), mode)
