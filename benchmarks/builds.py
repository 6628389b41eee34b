"""Build time, memory and size of each recipe: python benchmarks/builds.py OUTPUT_DIRECTORY"""

import sys
import tempfile
from pathlib import Path

from common import measure_command, print_header, print_row

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary_directory:
        measure_command("build", "paper", "-o", temporary_directory)  # warm up the kernel cache
    print_header("Recipe", "Seconds", "Peak MB", "MB on disk", "Of which `fab.duckdb`")
    for recipe in ("paper", "starter", "standard"):
        directory = Path(sys.argv[1], recipe)
        directory.mkdir(parents=True)  # a table already there would be reused, not built
        elapsed, peak_mb = measure_command("build", recipe, "-o", directory)
        sizes = (
            sum(file.stat().st_size for file in directory.rglob(name)) for name in ("*", "*.duckdb")
        )
        print_row(
            f"`{recipe}`",
            f"{elapsed:.0f}",
            f"{peak_mb:.0f}",
            *(f"{size / 1e6:.0f}" for size in sizes),
        )
