package mysql

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"os"
	"slices"

	gomysql "github.com/go-sql-driver/mysql"
)

// tlsOptions have libpq's names. The driver alone takes a private CA or a
// client certificate only from Go code.
var tlsOptions = []string{"sslmode", "sslrootcert", "sslcert", "sslkey"}

func applyTLS(cfg *gomysql.Config, options url.Values) error {
	if !slices.ContainsFunc(tlsOptions, options.Has) {
		return nil
	}
	mode := options.Get("sslmode")
	if options.Has("tls") && (mode != "" || cfg.TLSConfig != "true") {
		return errors.New("the option tls conflicts with sslmode and its certificates; use one of the two")
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if path := options.Get("sslrootcert"); path != "" && path != "system" {
		pem, err := os.ReadFile(path)
		if err != nil {
			return fmt.Errorf("sslrootcert: %w", err)
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(pem) {
			return fmt.Errorf("sslrootcert: %s holds no PEM certificate", path)
		}
	}
	if options.Has("sslcert") || options.Has("sslkey") {
		pair, err := tls.LoadX509KeyPair(options.Get("sslcert"), options.Get("sslkey"))
		if err != nil {
			return fmt.Errorf("sslcert and sslkey: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	if options.Get("sslrootcert") == "system" {
		mode = "verify-full" // as in pgx: anyone can get a certificate from a public CA
	}
	switch mode {
	case "disable":
		return nil
	case "", "verify-full":
	case "prefer":
		config.InsecureSkipVerify, cfg.AllowFallbackToPlaintext = true, true
	case "require", "verify-ca":
		config.InsecureSkipVerify = true
		if mode == "verify-ca" || config.RootCAs != nil {
			config.VerifyConnection = verifyChain(config.RootCAs)
		}
	default:
		return fmt.Errorf("sslmode %q is not disable, prefer, require, verify-ca or verify-full", mode)
	}
	cfg.TLS = config
	return nil
}

// verifyChain checks who signed the certificate, but not the name in it.
func verifyChain(roots *x509.CertPool) func(tls.ConnectionState) error {
	return func(state tls.ConnectionState) error {
		opts := x509.VerifyOptions{Roots: roots, Intermediates: x509.NewCertPool()}
		for _, cert := range state.PeerCertificates[1:] {
			opts.Intermediates.AddCert(cert)
		}
		_, err := state.PeerCertificates[0].Verify(opts)
		return err
	}
}
