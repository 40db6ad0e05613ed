"""An audit of claims: small random problems whose truth is computed without the library's monitor.

It uses only the public interface and relative imports, so it can audit an older release too.
"""
