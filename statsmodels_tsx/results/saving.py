"""`save` and `load`, for the results of every estimator."""

from __future__ import annotations

import copy
import os
import pickle
import shutil
import uuid
from pathlib import Path
from typing import Any

from statsmodels.iolib.smpickle import load_pickle, save_pickle


class Saving:
    """Saves whole or not at all. The package's io room decides what the pickle holds."""

    def save(self: Any, fname: Any, remove_data: bool = False) -> None:
        """Write the results to a file. If that fails, the old file and these results are intact.

        Parameters
        ----------
        fname : str, path or binary file
        remove_data : bool
            Save no row of data and, once the file is written, call `remove_data`.
        """
        saved = self
        if remove_data and self._state.source is not None:
            saved = copy.copy(self)
            saved.remove_data()
        if isinstance(fname, (str, os.PathLike)) and (
            os.path.isfile(fname) or not os.path.exists(fname)
        ):
            _replace(Path(fname).resolve(), saved)
        else:  # An open file, a pipe or a device cannot be renamed.
            save_pickle(saved, fname)
        if remove_data:
            self.remove_data()

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open saved results. It unpickles, so open only files that you trust."""
        return load_pickle(fname)


def _replace(target: Path, results: Any) -> None:
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                open(target, "ab").close()  # Renaming would overwrite a read-only file.
                shutil.copymode(target, draft)
            pickle.dump(results, file, protocol=5)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        error.filename = str(target)
        raise
    finally:
        draft.unlink(missing_ok=True)
