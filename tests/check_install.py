"""Install a wheel, then the git repository, and run the README's example outside the checkout."""

import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def main():
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    example = "import matplotlib\nmatplotlib.use('agg')\n" + "".join(blocks)
    example += "import importlib.resources as r\nassert (r.files(bc) / 'py.typed').is_file()\n"
    with tempfile.TemporaryDirectory() as folder:

        def run(*command):
            subprocess.run(command, cwd=folder, check=True)

        run(sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", ROOT)
        venv.create(Path(folder, "env"), with_pip=True)
        python = Path(folder, "env/bin/python")
        for source in (next(Path(folder).glob("*.whl")), f"git+{ROOT.as_uri()}"):
            run(python, "-m", "pip", "install", "-q", source)
            run(python, "-c", example)
            run(python.with_name("bctsne-sc"), "--version")
            run(python, "-m", "pip", "uninstall", "-qy", "bctsne-sc")
            print(f"ok: {source}")


if __name__ == "__main__":
    main()
