"""How ``auto`` chooses between the CPU and a GPU: by the time that each is found to take."""

from collections import deque
from functools import cached_property

from gnss_tomo_gpu.compute.runtime.findings import ALIKE, Finding, Record
from gnss_tomo_gpu.compute.runtime.work import Work

WORTH_A_GPU_S = 0.1  # of CPU work: an estimate of where transfers and launches stop mattering
CLEAR_WIN = 0.8  # the most of the CPU's time that a GPU may take
TRIAL_S = 2.0  # of CPU work in a batch, while the race is open
PATIENCE = 30  # a GPU that lost gets another try, on larger batches, after so many times as long as its last one took

WARM_START_S = 2.0
"""To import the CUDA libraries, open a GPU and load compiled kernels. An estimate."""
COMPILING_S = {
    "intersect": 2.0,
    "idw": 6.0,
    "node_rows": 7.0,
    "bilinear_rows": 3.0,
    "voxel_rows": 5.0,
    "ray_integrals": 3.0,
    "art": 12.0,
    "art_blocks": 12.0,
    "solve": 70.0,
}
"""Our kernels and CuPy's, on one core with nothing cached. By the first word of a kind of work."""


class Race:
    """The calls of one kind, in a process or in a run.

    The CPU goes first. A GPU is tried once the time that it might have saved adds up to its start, and is kept for
    as long as it clearly wins. ``cpu_s_a_unit`` is a guess of the CPU's pace, which stands until that is measured.
    """

    def __init__(self, kind: str, cpu_s_a_unit: float) -> None:
        self.kind, self._cpu_s_a_unit = kind, cpu_s_a_unit
        self.is_abandoned = False
        """Whether the GPU has failed in a way that will not pass."""
        self._cpu_calls = self._gpu_calls = 0
        self._forgone_s = self._cpu_s_since_gpu = self._cpu_s_an_item = 0.0
        self._trial_s = TRIAL_S
        self._own_findings: deque[Finding] = deque(maxlen=32)

    def is_worth_a_look(self, job: Work) -> bool:
        """This alone touches neither the disk nor CUDA."""
        return not self.is_abandoned and self._cpu_s(job) >= WORTH_A_GPU_S

    def wants_gpu(self, job: Work) -> bool:
        """Ask once a call. Waiting for the savings to add up to the start at most doubles the time."""
        share = self._gpu_share(job)
        if share is not None and share > CLEAR_WIN:
            return False
        self._forgone_s += self._cpu_s(job) * (1 - (share or 0.0))
        start_s = WARM_START_S + (0.0 if self.kind in self._record.compiled else COMPILING_S[self.kind.split()[0]])
        can_be_judged = self._has_pace or share is not None
        return can_be_judged and (self._gpu_calls > 0 or self._forgone_s >= start_s)

    def units_to_try(self) -> float:
        """The size of the next call, for a caller that can choose: enough to time it, until the GPU is ahead."""
        if self.is_abandoned or (self._own_findings and self._own_findings[-1].gpu_share <= CLEAR_WIN):
            return float("inf")
        if not self._has_pace:
            return 0.0
        wins = [
            finding
            for finding in self._benched
            if finding.gpu_share <= CLEAR_WIN
            and finding.unlikeness(finding.items, finding.items * self._cpu_s_an_item) < ALIKE
        ]
        return max(self._trial_s, min((finding.cpu_s for finding in wins), default=0.0)) / self._cpu_s_a_unit

    def note_cpu(self, job: Work, seconds: float) -> None:
        """The first call on either back end loads or compiles kernels, so its time says nothing."""
        if 0 < self._cpu_s(job) < WORTH_A_GPU_S / 10:
            return  # it is mostly overhead
        self._cpu_calls += 1
        if self._has_pace:
            self._cpu_s_a_unit, self._cpu_s_an_item = seconds / job.size, seconds / job.items
        self._cpu_s_since_gpu += seconds
        if self._own_findings and self._cpu_s_since_gpu > PATIENCE * self._own_findings[-1].gpu_s:
            self._own_findings.clear()
            self._trial_s *= ALIKE

    def note_gpu(self, job: Work, seconds: float) -> None:
        self._gpu_calls += 1
        self._cpu_s_since_gpu = 0.0
        if self._has_pace and self._gpu_calls > 1:
            self._own_findings.append(Finding(self.kind, job.items, self._cpu_s(job), seconds))

    @property
    def _has_pace(self) -> bool:
        return self._cpu_calls > 1

    @cached_property
    def _record(self) -> Record:
        return Record.load()

    @property
    def _benched(self) -> list[Finding]:
        return [finding for finding in self._record.findings if finding.kind == self.kind]

    def _cpu_s(self, job: Work) -> float:
        return self._cpu_s_a_unit * job.size

    def _gpu_share(self, job: Work) -> float | None:
        """By the better of its last two like calls, as one may have compiled something; or else by the benchmark."""

        def unlikeness(finding: Finding) -> float:
            return finding.unlikeness(job.items, self._cpu_s(job))

        own = [finding.gpu_share for finding in self._own_findings if unlikeness(finding) < ALIKE]
        if len(own) >= 2:
            return min(own[-2:])
        benched = [finding for finding in self._benched if unlikeness(finding) < ALIKE]
        return min(benched, key=unlikeness).gpu_share if benched else None
