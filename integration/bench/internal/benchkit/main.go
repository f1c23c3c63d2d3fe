package benchkit

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/go-sql-driver/mysql"
)

// Main is that of a benchmark which breaks connections. It exits with 2 if the flags are wrong, and
// with 1 if run fails. The context of run ends with Ctrl-C.
func Main[Plan any](parseFlags func(args []string) (Plan, error), run func(context.Context, Plan) error) {
	plan, err := parseFlags(os.Args[1:])
	exitIf(err, 2)
	exitIf(mysql.SetLogger(&mysql.NopLogger{}), 1) // the driver would print a line for each connection that it loses
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	exitIf(run(ctx, plan), 1)
}

func exitIf(err error, status int) {
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(status)
	}
}
