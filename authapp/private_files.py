"""Make files and folders that only their owner can read, on Unix and on Windows.

Windows ignores a file's mode, so there each gets an access list in its place. The list is given as the file is
made, because whoever had opened it before could go on reading it.
"""

import contextlib
import os
import sys
from pathlib import Path
from typing import BinaryIO


def create_private(path: Path) -> BinaryIO:
    """A new file, open for writing. Raises FileExistsError rather than replace one."""
    return os.fdopen(_create_file(path), "wb")


def ensure_private_file(path: Path) -> Path:
    """Make an empty file and its folder, unless they are there. A file that is there is not opened."""
    ensure_private_folder(path.parent)
    with contextlib.suppress(FileExistsError):
        # A symbolic link may lead to where the file is still to be made.
        os.close(_create_file(Path(os.path.realpath(path))))
    return path


def ensure_private_folder(path: Path) -> None:
    """Make a folder, unless it is there. Any that are missing above it are ordinary ones."""
    if not path.is_dir():
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            _create_folder(path)
        except FileExistsError:
            if not path.is_dir():
                raise


if sys.platform != "win32":

    def _create_file(path: Path) -> int:
        return os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600)

    def _create_folder(path: Path) -> None:
        path.mkdir(0o700)

else:
    import ctypes
    import functools
    import msvcrt
    from ctypes import byref
    from ctypes.wintypes import BOOL, DWORD, HANDLE, LPVOID, LPWSTR

    # Objects of our own, since those in `ctypes.windll` are shared with the whole process.
    _kernel32 = ctypes.WinDLL("kernel32", use_last_error=True)
    _advapi32 = ctypes.WinDLL("advapi32", use_last_error=True)
    _kernel32.CreateFileW.restype = ctypes.c_ssize_t
    _kernel32.GetCurrentProcess.restype = HANDLE

    _GENERIC_WRITE, _SHARE_READ_WRITE, _CREATE_NEW, _NORMAL_FILE, _INVALID_HANDLE = 0x40000000, 3, 1, 0x80, -1
    _TOKEN_QUERY, _TOKEN_USER, _DACL_INFORMATION, _SDDL_REVISION = 8, 1, 4, 1

    class _SecurityAttributes(ctypes.Structure):
        _fields_ = (("size", DWORD), ("descriptor", LPVOID), ("inherit_handle", BOOL))

    def ensure_file_like(path: Path, model: Path) -> None:
        """Make an empty file with the access list of `model`, unless it is there."""
        size = DWORD()
        _advapi32.GetFileSecurityW(str(model), _DACL_INFORMATION, None, 0, byref(size))
        descriptor = ctypes.create_string_buffer(size.value)
        _check(
            _advapi32.GetFileSecurityW(str(model), _DACL_INFORMATION, descriptor, size, byref(size)), model
        )
        with contextlib.suppress(FileExistsError):
            os.close(_create_file(path, ctypes.cast(descriptor, LPVOID)))

    def _create_file(path: Path, descriptor: LPVOID | None = None) -> int:
        security = byref(_attributes(descriptor or _private_descriptor("")))
        handle = _kernel32.CreateFileW(
            str(path), _GENERIC_WRITE, _SHARE_READ_WRITE, security, _CREATE_NEW, _NORMAL_FILE, None
        )
        _check(handle != _INVALID_HANDLE, path)
        return msvcrt.open_osfhandle(handle, os.O_WRONLY | os.O_NOINHERIT)

    def _create_folder(path: Path) -> None:
        # OI and CI hand the list down to the files and folders that are made in it.
        _check(_kernel32.CreateDirectoryW(str(path), byref(_attributes(_private_descriptor("OICI")))), path)

    def _attributes(descriptor: LPVOID) -> _SecurityAttributes:
        return _SecurityAttributes(ctypes.sizeof(_SecurityAttributes), descriptor, False)

    @functools.cache
    def _private_descriptor(inheritance: str) -> LPVOID:
        """Full access for this user, and for the system and the administrators, who stand where root does."""
        entries = "".join(f"(A;{inheritance};FA;;;{account})" for account in (_this_user(), "SY", "BA"))
        descriptor, parse = LPVOID(), _advapi32.ConvertStringSecurityDescriptorToSecurityDescriptorW
        # P keeps out the entries of the folder above.
        _check(parse(f"D:P{entries}", _SDDL_REVISION, byref(descriptor), None))
        return descriptor

    def _this_user() -> str:
        """The user's security identifier. "Owner" would not do: what an elevated process makes is not theirs."""
        process, token, text = HANDLE(_kernel32.GetCurrentProcess()), HANDLE(), LPWSTR()
        user = ctypes.create_string_buffer(256)
        with contextlib.ExitStack() as stack:
            _check(_advapi32.OpenProcessToken(process, _TOKEN_QUERY, byref(token)))
            stack.callback(_kernel32.CloseHandle, token)
            _check(_advapi32.GetTokenInformation(token, _TOKEN_USER, user, len(user), byref(DWORD())))
            _check(_advapi32.ConvertSidToStringSidW(LPVOID.from_buffer(user), byref(text)))
            stack.callback(_kernel32.LocalFree, text)
            return str(text.value)

    def _check(succeeded: object, path: Path | None = None) -> None:
        if not succeeded:
            code = ctypes.get_last_error()
            raise OSError(None, ctypes.FormatError(code).rstrip("."), path and str(path), code)
