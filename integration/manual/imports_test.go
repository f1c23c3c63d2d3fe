package manual

// Only snippets use these. The imports keep their modules in go.mod.
import (
	_ "github.com/aws/aws-sdk-go-v2/config"

	_ "github.com/standfast-db/standfast/awsauth"
)
