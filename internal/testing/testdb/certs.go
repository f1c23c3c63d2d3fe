package testdb

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"time"
)

// issueCertificates makes a private CA and a certificate for each node.
func (c *Cluster) issueCertificates() error {
	ca := &x509.Certificate{
		Subject:               pkix.Name{CommonName: "Standfast test CA"},
		IsCA:                  true,
		BasicConstraintsValid: true,
		KeyUsage:              x509.KeyUsageCertSign,
	}
	caKey, caPEM, err := sign(ca, ca, nil)
	if err != nil {
		return err
	}
	if c.CAFile, err = c.box.WriteFile("ca.crt", caPEM); err != nil {
		return err
	}
	c.roots = x509.NewCertPool()
	c.roots.AppendCertsFromPEM(caPEM)
	for _, n := range c.Nodes {
		key, cert, err := sign(&x509.Certificate{
			Subject:     pkix.Name{CommonName: n.TLSName},
			DNSNames:    []string{n.TLSName},
			IPAddresses: []net.IP{net.ParseIP(n.Addr.Host)},
			KeyUsage:    x509.KeyUsageDigitalSignature,
			ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
		}, ca, caKey)
		if err != nil {
			return err
		}
		der, err := x509.MarshalPKCS8PrivateKey(key)
		if err != nil {
			return err
		}
		keyPEM := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})
		if err := errors.Join(c.box.write(n.certFile(), cert), c.box.write(n.keyFile(), keyPEM)); err != nil {
			return err
		}
	}
	return nil
}

// sign gives cert a new key. With no issuerKey, it signs itself.
func sign(cert, issuer *x509.Certificate, issuerKey *ecdsa.PrivateKey) (*ecdsa.PrivateKey, []byte, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	if issuerKey == nil {
		issuerKey = key
	}
	cert.NotBefore, cert.NotAfter = time.Now().Add(-time.Hour), time.Now().AddDate(0, 1, 0)
	der, err := x509.CreateCertificate(rand.Reader, cert, issuer, &key.PublicKey, issuerKey)
	return key, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), err
}
