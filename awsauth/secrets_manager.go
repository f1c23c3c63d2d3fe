package awsauth

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/aws/arn"
	"github.com/aws/aws-sdk-go-v2/service/secretsmanager"
	"github.com/aws/aws-sdk-go-v2/service/secretsmanager/types"

	"github.com/standfast-db/standfast/pool"
)

// stage is the label of one version of a secret.
type stage string

const (
	stageCurrent stage = "AWSCURRENT"
	stagePending stage = "AWSPENDING"
)

// errNoAnswer is not the context's error, which a caller would take for its own deadline.
var errNoAnswer = errors.New("no answer from Secrets Manager in time")

// readFunc reads one version of a secret. Outside a rotation the pending one is none.
type readFunc func(context.Context, stage) (pool.Credentials, error)

func secretReader(cfg aws.Config, secretID string) readFunc {
	client := secretsmanager.NewFromConfig(cfg, func(o *secretsmanager.Options) {
		if name, err := arn.Parse(secretID); err == nil {
			o.Region = name.Region
		}
		o.ClientLogMode &^= aws.LogResponseWithBody // the body is the secret
		o.HTTPClient = noKeepAlive{o.HTTPClient}
	})
	return func(ctx context.Context, label stage) (pool.Credentials, error) {
		if secretID == "" {
			return none, errors.New("the secret's ID is empty; give WithSecret its name or ARN")
		}
		out, err := client.GetSecretValue(ctx, &secretsmanager.GetSecretValueInput{SecretId: &secretID, VersionStage: new(string(label))})
		_, notFound := errors.AsType[*types.ResourceNotFoundException](err)
		credentials := none
		switch {
		case err == nil:
			credentials, err = parseSecret(aws.ToString(out.SecretString))
		case notFound && label == stagePending:
			err = nil
		case ctx.Err() != nil:
			err = errNoAnswer
		}
		if err != nil {
			return none, fmt.Errorf("%s of the secret %s: %w", label, secretID, err)
		}
		return credentials, nil
	}
}

func parseSecret(text string) (pool.Credentials, error) {
	var fields struct{ Username, Password string }
	// The parser's error is left out, as it quotes the text.
	if json.Unmarshal([]byte(text), &fields) != nil || fields.Password == "" {
		return none, errors.New(`it is not JSON of the form {"username": "…", "password": "…"}`)
	}
	return pool.Credentials{User: fields.Username, Password: fields.Password}, nil
}

// noKeepAlive closes each connection after its request. Reads are minutes apart, and the
// goroutines of an idle connection would outlive the registry.
type noKeepAlive struct{ secretsmanager.HTTPClient }

func (c noKeepAlive) Do(request *http.Request) (*http.Response, error) {
	request.Close = true
	return c.HTTPClient.Do(request)
}
