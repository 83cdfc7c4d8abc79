"""Limits as containers and batch systems set them, in made-up control groups."""

import os

import pytest

from hetgen import resources

MB = 10**6
UNLIMITED = 9223372036854771712
V2 = "30 23 0:26 {root} {at} rw,nosuid shared:4 - cgroup2 cgroup2 rw"
V1 = """33 32 0:30 {root} {at}/cpu rw - cgroup cgroup rw,cpu,cpuacct
35 32 0:32 {root} {at}/cpuset rw - cgroup cgroup rw,cpuset
36 32 0:33 {root} {at}/memory rw - cgroup cgroup rw,memory"""
JOBS = {
    "a container": (
        ("0::/", V2, "/"),
        {"memory.max": 30 * MB, "memory.current": 10 * MB, "cpu.max": "150000 100000"},
    ),
    "a job step, whose parent has the limits": (
        ("0::/job/step", V2, "/"),
        {
            "job/step/memory.max": "max",
            "job/step/memory.current": MB,
            "job/step/cpu.max": "max 100000",
            "job/memory.max": 90 * MB,
            "job/memory.high": 30 * MB,
            "job/memory.current": 25 * MB,
            "job/memory.stat": f"anon 1\nactive_file {5 * MB}\ninactive_file {10 * MB}",
            "job/cpu.max": "200000 100000",
        },
    ),
    "a job in v1": (
        ("4:memory:/job/step\n3:cpuset:/other\n2:cpu,cpuacct:/job\n0::/", V1, "/"),
        {
            "memory/job/step/memory.limit_in_bytes": UNLIMITED,
            "memory/job/step/memory.usage_in_bytes": MB,
            "memory/job/memory.limit_in_bytes": 30 * MB,
            "memory/job/memory.usage_in_bytes": 15 * MB,
            "memory/job/memory.stat": f"inactive_file 7\ntotal_inactive_file {5 * MB}",
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 100000,
            "cpu/job/cpu.cfs_quota_us": 200000,
            "cpu/job/cpu.cfs_period_us": 100000,
        },
    ),
    "a container in v1, which sees its group as the root": (
        ("4:memory:/docker/1\n2:cpu,cpuacct:/docker/1", V1, "/docker/1"),
        {
            "memory/memory.limit_in_bytes": 30 * MB,
            "memory/memory.usage_in_bytes": 10 * MB,
            "cpu/cpu.cfs_quota_us": 200000,
            "cpu/cpu.cfs_period_us": 100000,
        },
    ),
}


@pytest.fixture(autouse=True)
def large_host(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)


@pytest.mark.parametrize("job", JOBS)
def test_a_job_gets_its_own_memory_and_cores(job, tmp_path):
    (groups, mounts, root), files = JOBS[job]
    files = files | {"cgroup": groups, "mountinfo": mounts.format(root=root, at=tmp_path)}
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert (resources.free_memory(), resources.usable_cores()) == (20 * MB, 2)


def test_without_control_groups_the_machine_counts():
    assert resources.free_memory() > 100 * MB
    assert resources.usable_cores() == 64
