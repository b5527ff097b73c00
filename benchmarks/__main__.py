"""python -m benchmarks [NAME ...] prints the rows of docs/performance.md, each beside its target."""

import sys

from benchmarks import corners, modules, networks, papers, private, scale, sites, tracking

BENCHMARKS = [
    tracking.beside_tvopt,
    tracking.beside_a_bare_loop,
    corners.beside_jax,
    corners.beside_one_read,
    corners.the_default_run,
    corners.categories,
    networks.failing_links,
    networks.lost_messages,
    scale.many_agents,
    scale.cancelling_set_up,
    sites.unequal_sites,
    papers.zeroth_order,
    private.logistic,
    private.convolutional,
    modules.modules,
    tracking.the_command_line,
    scale.two_processes,
    scale.tls,
    papers.cloud,
    scale.many_vehicles,
    scale.start_up,
    private.agreement,
]

if __name__ == "__main__":
    by_name = {benchmark.__name__: benchmark for benchmark in BENCHMARKS}
    unknown = set(sys.argv[1:]) - set(by_name)
    if unknown:
        sys.exit(f"Unknown benchmark {unknown.pop()}. Choose from: {', '.join(by_name)}.")
    print("| Work | Beside | Measured | Target |\n|---|---|---|---|")
    for name in sys.argv[1:] or by_name:
        for row in by_name[name]():
            remark = "" if row.met else " (missed)"
            print(f"| {row.work} | {row.beside} | {row.measured} | {row.target}{remark} |", flush=True)
