"""`nestedjax cache`."""

from typing import Annotated

from cyclopts import Parameter

from nestedjax.cli.console import tell
from nestedjax.cli.options import Json
from nestedjax.report.output import to_json
from nestedjax.runtime import cache as programs
from nestedjax.support.wording import counted


def cache(*, clear: Annotated[bool, Parameter(show_default=False)] = False, json: Json = False) -> None:
    """Show or clear the cache of compiled programs.

    The variable `NESTEDJAX_CACHE` names another folder for it, or is `off`.

    **Examples**

    ```
    nestedjax cache
    nestedjax cache --clear
    ```

    Args:
        clear: Remove every stored program. Other files in the folder stay.
    """
    folder = programs.location()
    if clear and folder:
        stored = programs.entries(folder)
        for path in stored:
            path.unlink(missing_ok=True)
        tell(f"Removed {counted(len(stored), 'program')}.")
    sizes = [status.st_size for status in programs.entries(folder).values()] if folder else []
    objection = programs.objection(folder) if folder else None
    if json:
        state = {"folder": folder and str(folder), "in_use": bool(folder and not objection)}
        print(to_json({**state, "programs": len(sizes), "bytes": sum(sizes), "limit": programs.MOST_BYTES}))
    elif folder:
        print(f"Folder:   {folder}\nPrograms: {len(sizes):,}")
        print(f"Size:     {sum(sizes) / 1e6:.1f} MB, of at most {programs.MOST_BYTES / 1e6:.0f} MB")
    else:
        print(f"The cache is off. To turn it on, name a folder in the variable {programs.VARIABLE}.")
    if objection:
        tell(objection, kind="warning")
