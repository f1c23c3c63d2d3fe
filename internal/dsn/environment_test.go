package dsn

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestWindowsPrefersTheServiceFileInAppData(t *testing.T) {
	home, appData := t.TempDir(), t.TempDir()
	t.Setenv("HOME", home)
	t.Setenv("USERPROFILE", home)
	t.Setenv("APPDATA", appData)
	inHome, inAppData := filepath.Join(home, ".pg_service.conf"), filepath.Join(appData, "postgresql", ".pg_service.conf")
	assert.Equal(t, inHome, defaultServiceFile("windows"))

	require.NoError(t, os.Mkdir(filepath.Dir(inAppData), 0o700))
	require.NoError(t, os.WriteFile(inAppData, nil, 0o600))
	assert.Equal(t, inAppData, defaultServiceFile("windows"))
	assert.Equal(t, inHome, defaultServiceFile("darwin"))
}
