package main

import (
	"encoding/xml"
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestThePictureShowsTheTables(t *testing.T) {
	page, err := os.ReadFile("../../../" + pagePath)
	require.NoError(t, err)
	want, err := draw(string(page))
	require.NoError(t, err)
	require.NoError(t, xml.Unmarshal([]byte(want), new(struct{})))
	have, err := os.ReadFile("../../../" + picturePath)
	require.NoError(t, err)
	assert.Equal(t, want, string(have), "run make picture")
}

func TestABarIsTheMedianOfItsColumn(t *testing.T) {
	bars, err := bands[0].read(`
| Fault | Engine | Contender | Calls failed | Met |
|---|---|---|---|---|
| Primary killed | MariaDB | hasql | 6601 (7000) | |
| Primary frozen | MariaDB | hasql | 16 | |
`)
	require.NoError(t, err)
	assert.Equal(t, []bar{{"MariaDB", "hasql", "6601", 6601}}, bars)
	_, err = bands[1].read("")
	assert.ErrorContains(t, err, "Writes lost")
}
