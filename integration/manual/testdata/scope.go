// These are the packages and variables that a snippet of the manual may use without declaring them.
package main

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/XSAM/otelsql"
	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/cenkalti/backoff/v4"
	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/jmoiron/sqlx"
	"github.com/riverqueue/river"
	"github.com/riverqueue/river/riverdriver/riverpgxv5"
	"go.opentelemetry.io/otel"
	"gorm.io/gorm"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/awsauth"
	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/metrics"
	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/pool/pooltest"
	"github.com/standfast-db/standfast/status"
)

var (
	ctx                context.Context
	err                error
	id, n              int64
	cfg                alias.Config
	reg                *pool.Registry
	db, orders, search *pool.DB
	conn               *sql.Conn
	tx                 *sql.Tx
	trail              *audit.Trail
	log, security      *audit.Logger
	orm                *gorm.DB
	mux                *http.ServeMux

	awsConfig aws.Config
	mu        sync.Mutex
	cached    pool.Credentials
	vault     interface {
		Read(context.Context) (string, error)
	}
	page   func(pool, host string, err error)
	tokens interface {
		Get(ctx context.Context, host, user string) (string, error)
	}
)

func main() {}
