package dsn

import (
	"cmp"
	"fmt"
	"os"
	"slices"
)

// Complete is [Parse] as libpq would do it: a host or a port that a PostgreSQL
// string leaves out comes from its service, or else from PGHOST and PGPORT. What
// they say of other options is in the origin.
func Complete(s string) (Source, Origin, error) {
	d, err := read(s)
	if err == nil && d.engine == Postgres {
		err = d.complete()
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

func (d *draft) complete() error {
	service, err := d.service()
	d.origin.Environment = environment(service)
	needsHost, needsPort := !d.namesHost() && !d.options.Has("hostaddr"), !d.namesPort()
	if d.origin.JDBC || !needsHost && !needsPort {
		return nil // pgx reports a service that cannot be read when the pool opens
	}
	if err != nil {
		return err
	}
	if host := cmp.Or(service["host"], service["hostaddr"], os.Getenv("PGHOST"), os.Getenv("PGHOSTADDR")); needsHost && host != "" {
		d.options.Set("host", host)
		d.origin.Completed = true
	}
	if port := cmp.Or(service["port"], os.Getenv("PGPORT")); needsPort && port != "" {
		d.options.Set("port", port)
		d.origin.Completed = true
	}
	return nil
}

// namesPort is also true of a URL with several hosts, where libpq gives 5432 to
// each that has no port.
func (d *draft) namesPort() bool {
	inOption, _ := hostList(d.options.Get("host"), bareHost) // source reports the error
	hasPort := func(a Addr) bool { return a.Port != 0 }
	return d.options.Has("port") || len(d.hosts) > 1 || slices.ContainsFunc(slices.Concat(d.hosts, inOption), hasPort)
}
