"""Time two searches from nothing. `--full` adds a pair, and widens MORK4b. Compiling is included."""

import sys
import time

import jaxmork as jm


def timed(label, function, *args, **options):
    wall, cpu = time.perf_counter(), time.process_time()
    found = function(*args, **options)
    print(f"{label}: {time.perf_counter() - wall:.1f} s, {time.process_time() - cpu:.1f} s of CPU")
    if not found.success:
        raise SystemExit(found.message)
    print(f"  {found.message} The largest residual is {found.residual:.0e}.")
    return found.method


for n, order in [(2, 6), (4, 8)]:
    timed(
        f"Order {order} in 5 stages, reads={{{n}}}", jm.design.search, n=n, reads={n}, stages=5, order=order
    )

for z in [[1, 1], [1, 1, 1]] if "--full" in sys.argv else []:
    start = jm.methods.MORK4b().truncate(len(z))
    wider = timed(f"MORK4b along {z}", jm.design.optimize, start, jm.design.StabilityLimit(z))
    before, after = (jm.analysis.stability_limit(method, z) for method in (start, wider))
    print(f"  The limit grows from {before:.3f} to {after:.3f}, {after / before:.2f} times.")

if "--full" in sys.argv:
    space = jm.design.Space(n=1, stages=7, order=5, embedded_order=4, reuse_last_stage=True, row_sums=True)
    pair = timed("A 5(4) pair in 7 stages", jm.design.search, space, objective=jm.design.PrincipalError())
    print(f"  Its error norm is {jm.analysis.principal_error_norm(pair, 1):.2e}.")
