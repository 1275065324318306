"""Install those requirements in a setup.cfg that this Python lacks, extras included."""

import configparser
import subprocess
import sys
from importlib import metadata

from packaging.requirements import Requirement


def is_met(requirement: Requirement) -> bool:
    try:
        version = metadata.version(requirement.name)
    except metadata.PackageNotFoundError:
        return False
    return requirement.specifier.contains(version, prereleases=True)


def main(path: str) -> None:
    config = configparser.ConfigParser()
    config.read(path)
    lists = [config["options"]["install_requires"], *config["options.extras_require"].values()]
    lines = {line for text in lists for line in text.splitlines() if line}
    missing = sorted(line for line in lines if not is_met(Requirement(line)))
    if missing:
        print(f"Installing {', '.join(missing)} (about a minute, once)", file=sys.stderr)
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        if subprocess.run([*pip, *missing], stdout=sys.stderr, check=False).returncode:
            sys.exit("pip could not install them. Mend the cause above and try again.")


if __name__ == "__main__":
    main(sys.argv[1])
