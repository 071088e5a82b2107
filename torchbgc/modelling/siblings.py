"""Run a model's file, with the modules beside it.

Each load has its own copies of those modules, which are in `sys.modules` only while it imports. So two
folders can each have a `helpers`, and cloudpickle sends a worker the modules themselves, not their names.
"""

import ast
import importlib
import sys
import sysconfig
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType

#: Held while a folder's modules are in `sys.modules`, and by whatever must not meet them there. The checks of
#: a model take turns by it too: either can happen within the other, so two locks could wait for each other.
LOCK = threading.RLock()
#: The modules that have been found beside a model's file, whoever imported them.
SIBLINGS: "weakref.WeakSet[ModuleType]" = weakref.WeakSet()
#: The global by which a module's functions know their folder.
_OWN_FOLDER = "__torchbgc_folder__"


def run_file(path: Path) -> ModuleType:
    importlib.invalidate_caches()
    folder = Folder(path.parent)
    module = ModuleType(f"torchbgc_model_{path.stem}")
    vars(module).update({"__file__": str(path), _OWN_FOLDER: folder})
    with folder:
        sys.modules[module.__name__] = module  # dataclasses look a class's module up while it is being defined
        try:
            exec(folder.compiled(str(path)), vars(module))
        finally:
            del sys.modules[module.__name__]
    return module


class Folder:
    """Within `with folder:`, this thread imports the folder's modules, and no others of their names."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.modules: dict[str, ModuleType] = {}
        #: The top-level names that it provides, less those that the program has imported from it already.
        self.names = set()
        with LOCK:
            for name in _importable_names(path):
                loaded = sys.modules.get(name)
                if loaded is None or not _is_installed(loaded) and not _lies_in(loaded, path):
                    self.names.add(name)
                elif not _is_installed(loaded):
                    SIBLINGS.add(loaded)

    def __enter__(self) -> None:
        _entered.stack.append(self._importing())
        _entered.stack[-1].__enter__()

    def __exit__(self, *_: object) -> None:
        _entered.stack.pop().__exit__(None, None, None)

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        if self not in _entered.folders or not self._provides(name):
            return None
        spec = PathFinder.find_spec(name, path or [str(self.path)])
        if spec is not None and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(self, name, spec.loader.path)
        return spec

    def compiled(self, file: str) -> CodeType:
        """From its source as it is now. An import within a function finds this folder whenever it runs."""
        tree = ast.parse(Path(file).read_bytes(), file)
        _LateImports(self.names).visit(tree)
        return compile(ast.fix_missing_locations(tree), file, "exec", dont_inherit=True)

    def _provides(self, name: str) -> bool:
        return name.partition(".")[0] in self.names

    @contextmanager
    def _importing(self) -> Iterator[None]:
        if self in _entered.folders:
            yield
            return
        with LOCK:
            hidden = self._taken_out() if any(name in sys.modules for name in self.names) else {}
            sys.modules.update(self.modules)
            count = len(sys.modules)
            sys.meta_path = [self, *sys.meta_path]  # type: ignore[list-item]  # others may be going through the old list
            _entered.folders.append(self)
            try:
                yield
            finally:
                _entered.folders.pop()
                sys.meta_path = [finder for finder in sys.meta_path if finder is not self]
                if len(sys.modules) == count:  # an import within `rates` runs at every step, and adds nothing
                    self.modules = {name: sys.modules.pop(name) for name in self.modules}
                else:
                    self.modules = self._taken_out()
                for module in self.modules.values():
                    _detach(module)
                sys.modules.update(hidden)

    def _taken_out(self) -> dict[str, ModuleType]:
        return {name: sys.modules.pop(name) for name in list(sys.modules) if self._provides(name)}


class _Entered(threading.local):
    def __init__(self) -> None:
        self.folders: list[Folder] = []
        self.stack: list[AbstractContextManager[None]] = []


_entered = _Entered()


class _Loader(SourceFileLoader):
    def __init__(self, folder: Folder, name: str, path: str) -> None:
        super().__init__(name, path)
        self._folder: Folder | None = folder

    def exec_module(self, module: ModuleType) -> None:
        folder, self._folder = self._folder, None  # a module goes to workers with its loader
        assert folder is not None
        code = folder.compiled(self.path)
        if _names_its_folder(code):
            vars(module)[_OWN_FOLDER] = folder
        exec(code, vars(module))


class _LateImports(ast.NodeTransformer):
    """Puts `with folder:` around each import of a sibling that stands within a function."""

    def __init__(self, names: set[str]) -> None:
        self._names = names
        self._depth = 0

    def visit(self, node: ast.AST) -> ast.AST:
        if self._depth and isinstance(node, ast.Import | ast.ImportFrom) and self._is_of_a_sibling(node):
            folder = ast.withitem(ast.Name(_OWN_FOLDER, ast.Load()))
            return ast.copy_location(ast.With([folder], [node]), node)
        is_function = isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)
        self._depth += is_function
        self.generic_visit(node)
        self._depth -= is_function
        return node

    def _is_of_a_sibling(self, node: ast.Import | ast.ImportFrom) -> bool:
        if isinstance(node, ast.ImportFrom):
            return bool(node.level) or str(node.module).partition(".")[0] in self._names
        return any(alias.name.partition(".")[0] in self._names for alias in node.names)


def _names_its_folder(code: CodeType) -> bool:
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return _OWN_FOLDER in code.co_names or any(map(_names_its_folder, inner))


def _detach(module: ModuleType) -> None:
    """A package with no `__init__.py` works its path out from `sys.modules`, where it no longer is."""
    if not isinstance(module, ModuleType):
        return
    SIBLINGS.add(module)
    path = vars(module).get("__path__")
    if path is not None and not isinstance(path, list):
        module.__path__ = list(path._path)
        module.__spec__ = ModuleSpec(module.__name__, None, is_package=True)
        module.__loader__ = None


def _importable_names(folder: Path) -> Iterator[str]:
    """A plain directory counts only if no real package of its name is installed, as in Python's own search."""
    for name in {entry.name.partition(".")[0] for entry in folder.iterdir()} - {
        "__main__",
        *sys.builtin_module_names,
    }:
        spec = PathFinder.find_spec(name, [str(folder)]) if name.isidentifier() else None
        if spec is not None and (spec.origin or not _has_a_file_elsewhere(name)):
            yield name


def _has_a_file_elsewhere(name: str) -> bool:
    finders = [
        finder for finder in sys.meta_path if hasattr(finder, "find_spec") and type(finder) is not Folder
    ]
    return any(getattr(finder.find_spec(name, None), "origin", None) for finder in finders)


def _places(module: ModuleType) -> list[Path]:
    """A module's file, or a package's directories."""
    places = getattr(module, "__path__", None) or [getattr(module, "__file__", None)]
    return [Path(place).resolve() for place in places if place]


def _lies_in(module: ModuleType, folder: Path) -> bool:
    return any(place.parent == folder for place in _places(module))


def _is_installed(module: ModuleType) -> bool:
    """Such a module is never hidden, nor sent to a worker."""
    if module.__name__ == "torchbgc" or not (places := _places(module)):
        return True
    standard = Path(sysconfig.get_path("stdlib")).resolve()
    return any(
        place.is_relative_to(standard) or {"site-packages", "dist-packages"} & {*place.parts}
        for place in places
    )
