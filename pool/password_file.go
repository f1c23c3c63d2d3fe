package pool

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
)

const maxPasswordFile = 64 << 10

// readPassword keeps spaces, which may belong to the password, but not the line
// end or byte-order mark that an editor adds.
func readPassword(path string) (string, error) {
	// Opening a pipe would block until someone writes to it.
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return "", fmt.Errorf("%s is not a regular file", path)
	}
	file, err := os.Open(path)
	if err != nil {
		// The path is not shown: a password may have been put there by mistake.
		return "", fmt.Errorf("the file cannot be opened: %w", errors.Unwrap(err))
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxPasswordFile+1))
	password := strings.TrimRight(strings.TrimPrefix(string(data), "\uFEFF"), "\r\n")
	switch {
	case err != nil:
		return "", err
	case len(data) > maxPasswordFile:
		return "", fmt.Errorf("%s is larger than %d KiB", path, maxPasswordFile>>10)
	case password == "":
		return "", fmt.Errorf("%s is empty", path)
	case strings.ContainsAny(password, "\x00\r\n"):
		return "", fmt.Errorf("%s has several lines or a NUL byte; save only the password in it, as UTF-8", path)
	}
	return password, nil
}
