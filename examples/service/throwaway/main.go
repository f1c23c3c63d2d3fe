// Throwaway runs the example service on a PostgreSQL primary and standby that are
// removed when it ends. Run it with "make service".
//
// It works in the service's folder, and passes its arguments on to the service.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// grace is more than the service takes to stop.
const grace = time.Minute

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	if err := run(ctx, os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "throwaway:", err)
		os.Exit(1)
	}
	fmt.Println("The servers are stopped, and their files are removed.")
}

func run(ctx context.Context, args []string) (err error) {
	schema, err := os.ReadFile("schema.sql")
	if err != nil {
		return fmt.Errorf("run this in examples/service: %w", err)
	}
	config, err := filepath.Abs("standfast.yaml")
	if err != nil {
		return err
	}
	folder, err := testdb.NewSandbox() // for the program and its audit files
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, folder.Close()) }()

	fmt.Println("Building the service, and starting a throwaway PostgreSQL primary and standby.")
	program := filepath.Join(folder.Dir, "service")
	if out, err := exec.CommandContext(ctx, "go", "build", "-o", program, ".").CombinedOutput(); err != nil {
		return fmt.Errorf("building the service: %w\n%s", err, out)
	}
	cluster, err := testdb.Start(ctx, dsn.Postgres, testdb.Options{Nodes: 2})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, cluster.Close()) }()
	if _, err := cluster.Nodes[0].Admin().ExecContext(ctx, string(schema)); err != nil {
		return fmt.Errorf("schema.sql: %w", err)
	}
	if err := cluster.WaitReplicated(ctx); err != nil {
		return err
	}

	service := exec.CommandContext(ctx, program, append([]string{"-config", config}, args...)...)
	service.Dir, service.Env = folder.Dir, []string{"DATABASE_URL=" + cluster.URL()}
	return serve(service)
}

// serve runs the service until it fails or its context ends.
func serve(service *exec.Cmd) error {
	service.Stdout, service.Stderr = os.Stdout, os.Stderr
	// In a group of its own it gets no Ctrl-C, only our signal. A second would end it at once.
	service.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	service.Cancel = func() error { return service.Process.Signal(syscall.SIGTERM) }
	service.WaitDelay = grace
	if err := service.Start(); err != nil {
		return err
	}
	fmt.Printf("Ctrl-C stops it all. To reload standfast.yaml: kill -HUP %d\n", service.Process.Pid)
	if err := service.Wait(); err != nil && !errors.Is(err, context.Canceled) {
		return fmt.Errorf("the service has ended: %w", err)
	}
	return nil
}
