package dsn

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/jackc/pgservicefile"
)

// Complete is [Parse] as libpq would do it: a host or a port that a PostgreSQL
// string leaves out comes from its service, or else from PGHOST and PGPORT.
// pgx reads the other keys and variables at each connect.
func Complete(s string) (Source, Origin, error) {
	d, err := read(s)
	if err == nil && d.engine == Postgres && !d.origin.JDBC {
		d.origin.Completed, err = d.complete()
	}
	if err != nil {
		return Source{}, Origin{}, err
	}
	source, err := d.source()
	if err != nil && d.origin.Completed {
		err = fmt.Errorf("with the host or port from the service, PGHOST or PGPORT: %w", err)
	}
	return source, d.origin, err
}

func (d *draft) complete() (completed bool, err error) {
	needsHost, needsPort := !d.namesHost() && !d.options.Has("hostaddr"), !d.namesPort()
	if !needsHost && !needsPort {
		return false, nil
	}
	service, err := d.service()
	if err != nil {
		return false, err
	}
	if host := cmp.Or(service["host"], service["hostaddr"], os.Getenv("PGHOST"), os.Getenv("PGHOSTADDR")); needsHost && host != "" {
		d.options.Set("host", host)
		completed = true
	}
	if port := cmp.Or(service["port"], os.Getenv("PGPORT")); needsPort && port != "" {
		d.options.Set("port", port)
		completed = true
	}
	return completed, nil
}

// namesPort is also true of a URL with several hosts, where libpq gives 5432 to
// each that has no port.
func (d *draft) namesPort() bool {
	inOption, _ := hostList(d.options.Get("host"), hostOption) // source reports the error
	hasPort := func(a Addr) bool { return a.Port != 0 }
	return d.options.Has("port") || len(d.hosts) > 1 || slices.ContainsFunc(slices.Concat(d.hosts, inOption), hasPort)
}

// service returns the keys of the service that is named, or nil if none is.
func (d *draft) service() (map[string]string, error) {
	name := cmp.Or(d.options.Get("service"), os.Getenv("PGSERVICE"))
	if name == "" {
		return nil, nil
	}
	home, _ := os.UserHomeDir() // without one, the file is not found
	path := cmp.Or(d.options.Get("servicefile"), os.Getenv("PGSERVICEFILE"), filepath.Join(home, ".pg_service.conf"))
	file, err := pgservicefile.ReadServicefile(path)
	if pathErr, ok := errors.AsType[*os.PathError](err); ok {
		err = pathErr.Err // the path may be part of a password
	}
	if err != nil {
		return nil, fmt.Errorf("a service is named, but its file (servicefile, PGSERVICEFILE or ~/.pg_service.conf) cannot be read: %w", err)
	}
	service, err := file.GetService(name)
	if err != nil {
		return nil, errors.New("the service file has no section for the service that is named by service or PGSERVICE")
	}
	return service.Settings, nil
}
